"""Running a command, and turning what goes wrong into one line."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

import jax

from gaussjax._core.cache import enable_cache, has_own_setting
from gaussjax.cli._arguments import UsageError, parse
from gaussjax.cli._output import say


def run(argv: Sequence[str] | None) -> int:
    jax.config.update("jax_enable_x64", True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show must not cost the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args = parse(argv)
        if not (args.no_cache or has_own_setting()):
            enable_cache()
        # Fits keep their warnings, and the commands report them from there.
        with warnings.catch_warnings(action="ignore"):
            args.run(args)
        sys.stdout.flush()
    except UsageError as error:
        say("error", str(error))
        return 2
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again on leaving.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        say("error", f"{error.filename}: {error.strerror}." if error.filename else str(error))
        return 1
    except (ValueError, ImportError) as error:
        say("error", str(error))
        return 1
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        say("error", f"The computation failed: {error or 'out of memory'}")
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
