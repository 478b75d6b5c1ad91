"""The entry point: read the flags, write the report, and end any failure in one line."""

import sys
from collections.abc import Sequence

import jax

from .options import parse
from .report import in_flags, report


def main(arguments: Sequence[str] | None = None) -> int:
    options, case = parse(arguments)
    jax.config.update("jax_enable_x64", True)
    try:
        report(options, case)
    except (ValueError, RuntimeError, OSError, MemoryError) as error:
        lines = str(error).splitlines() or [type(error).__name__]
        print("error:", in_flags(lines[0]), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
