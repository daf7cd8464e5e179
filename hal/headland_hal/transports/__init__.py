"""Transports: the only part of the hardware layer that touches devices and the clock."""
