"""The file format, which docs/file-format.md describes. Each part is written beside its reader."""

from .archive import Archive, open_archive, write_archive
from .fingerprint import check_fingerprint, fingerprint_entries
from .fitted import Fit, fit_entries, read_fit, read_params
from .record import Record, read_record, record_entries
from .trees import in_containers_of, key_paths

__all__ = [
    "Archive",
    "Fit",
    "Record",
    "check_fingerprint",
    "fingerprint_entries",
    "fit_entries",
    "in_containers_of",
    "key_paths",
    "open_archive",
    "read_fit",
    "read_params",
    "read_record",
    "record_entries",
    "write_archive",
]
