"""The running daemon: everything around the pipeline that touches the clock or the outside."""
