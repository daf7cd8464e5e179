"""The hardware layer: transports move raw records, and drivers decode them into measurements."""
