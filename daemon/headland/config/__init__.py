"""The TOML configuration."""

from headland.config.loader import load, parse
from headland.config.schema import Config

__all__ = ["Config", "load", "parse"]
