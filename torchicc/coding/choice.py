"""The code that a link's `code` argument names."""

import os
from numbers import Real
from typing import Any

from torchicc._io.files import check_open
from torchicc.coding.ldpc import LDPC
from torchicc.coding.reading import read_code
from torchicc.coding.wifi import wifi_ldpc


def as_code(code: LDPC | int | str | os.PathLike[str], q: int | None = 2) -> LDPC:
    """An `LDPC` as it is, the rate-1/2 802.11n code of a length, or the code in a file.

    Args:
        q: The field that the code must have. None takes the code's or the file's own, or 2.

    >>> as_code(648, q=3).k
    324
    """
    if isinstance(code, str | os.PathLike):
        check_open(code)
        return read_code(code, q)
    length: Any = code
    if isinstance(code, Real) and not isinstance(code, bool) and length % 1 == 0:
        return wifi_ldpc(int(length), 2 if q is None else q)
    if not isinstance(code, LDPC):
        kind = f"the class {code.__name__}; call it" if isinstance(code, type) else None
        raise TypeError(
            "code must be a LDPC, the length of an 802.11n code or the name of a file, "
            f"got {kind or type(code).__name__}"
        )
    if q not in (None, code.q):
        raise ValueError(f"q={q} must be that of the code, which has q={code.q}")
    return code
