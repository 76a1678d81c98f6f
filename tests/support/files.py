"""Reading and damaging the files of a bundle."""

import re
from pathlib import Path


def files_of(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}


def edit(path, pattern, replacement, count=0):
    text, changes = re.subn(pattern, replacement, path.read_text(), count=count, flags=re.MULTILINE)
    assert changes
    path.write_text(text)
