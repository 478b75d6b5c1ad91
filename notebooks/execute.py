"""Run the notebooks, or those named, and store their output.

With SMALL=1, run them small and store nothing.
"""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from benchmarks import haste

if small := os.environ.get("SMALL"):
    haste.trim_overheads()
    haste.compile_quickly()
for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    if not small:
        nbformat.write(notebook, path)
