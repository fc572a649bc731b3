"""The settings of a search: on an index, or for one call."""

from typing import Any, Final

import faiss

from faiss_tq import _native

ESTIMATOR_CENTRED: Final = 0
ESTIMATOR_PLAIN: Final = 1


class _ScanSettings:
    """The attributes that both indexes and SearchParametersIVFTQ have."""

    @property
    def cascade(self) -> bool:
        """Whether a first pass on the sign bits picks the codes to score in full. Default True."""
        return bool(_native.scan_setting(self, "cascade"))

    @cascade.setter
    def cascade(self, on: bool) -> None:
        _native.set_scan_setting(self, "cascade", float(on))

    @property
    def cascade_margin(self) -> float:
        """The first pass's benefit of the doubt, in deviations of its error.

        A larger margin is slower, and closer to a full scan.
        """
        return _native.scan_setting(self, "cascade_margin")

    @cascade_margin.setter
    def cascade_margin(self, deviations: float) -> None:
        _native.set_scan_setting(self, "cascade_margin", float(deviations))

    @property
    def estimator(self) -> int:
        """ESTIMATOR_CENTRED (the default, and more accurate) or the paper's ESTIMATOR_PLAIN."""
        return int(_native.scan_setting(self, "estimator"))

    @estimator.setter
    def estimator(self, estimator: int) -> None:
        _native.set_scan_setting(self, "estimator", float(estimator))

    @property
    def taper(self) -> bool:
        """Whether a query stops short of `nprobe` lists where its nearest centroids stand out.

        With `nprobe` raised by about half, that gives the same recall in less time. Default False.
        """
        return bool(_native.scan_setting(self, "taper"))

    @taper.setter
    def taper(self, on: bool) -> None:
        _native.set_scan_setting(self, "taper", float(on))


class SearchParametersIVFTQ(_ScanSettings, faiss.SearchParametersIVF):
    """The settings of one search, given as keywords.

    It has the fields of ``faiss.SearchParametersIVF``, and ``cascade``, ``cascade_margin``,
    ``estimator`` and ``taper``. As in FAISS, a field that is not given has its default, not the
    index's value.

    >>> index.search(xq, 10, params=SearchParametersIVFTQ(nprobe=20, cascade=False))
    """

    def __init__(self, **fields: Any) -> None:
        self.this = _native.new_search_parameters().this
        for name, value in fields.items():
            if not isinstance(getattr(type(self), name, None), property):
                raise TypeError(f"SearchParametersIVFTQ has no field {name!r}")
            setattr(self, name, value)

    def __repr__(self) -> str:
        return (
            f"SearchParametersIVFTQ(nprobe={self.nprobe}, cascade={self.cascade}, "
            f"cascade_margin={self.cascade_margin:g}, estimator={self.estimator}, "
            f"taper={self.taper})"
        )
