"""What runs inside the guest, where this folder is a package of its own and has only the standard library."""

RESULT = "@result "  # Starts a console line that holds one check's result as JSON.
END = "@end"
