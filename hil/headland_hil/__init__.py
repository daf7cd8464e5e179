"""The bench: a simulated robot that reaches the daemon as real wire bytes."""
