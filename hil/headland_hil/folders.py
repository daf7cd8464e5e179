"""The folders that the bench's commands write to."""

from pathlib import Path

from headland.errors import InputError


def make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be made: {error.strerror}; give a folder of yours") from None
    return folder
