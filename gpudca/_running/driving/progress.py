"""Progress bars, which cost nothing when they are off."""

import math
import sys
from typing import Any, Self

_DELAY = 1.0  # seconds before an automatic bar shows


class Progress:
    """`wanted` is the `progress` argument: None shows a bar on long work in a terminal."""

    def __init__(self, wanted: bool | None, label: str, total: int | None, unit: str) -> None:
        self._bar: Any = None
        if wanted or (wanted is None and getattr(sys.stderr, "isatty", lambda: False)()):
            from tqdm import tqdm

            delay = 0 if wanted else _DELAY
            self._bar = tqdm(desc=label, total=total, unit=unit, delay=delay, leave=bool(wanted))

    def advance(self, news: str = "", count: float = 1, kkt: float = math.inf) -> None:
        if self._bar is not None:
            news = f"stationarity {kkt:.1e}" if kkt < math.inf else news
            if news:
                self._bar.set_postfix_str(news, refresh=False)
            self._bar.update(count)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
