"""An emulated arm64 board with real systemd and SocketCAN, on which the shipped service is tested."""
