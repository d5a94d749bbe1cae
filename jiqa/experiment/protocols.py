"""How each paper splits, repeats and pools. `config.protocol` names one, and the config's own keys override it."""

from typing import Any

PROTOCOLS: dict[str, dict[str, Any]] = {
    "single": {},
    "rankiqa": {"repeats": 10, "split": {"test": 0.2}, "pooling": {"by": "mean", "logistic": False}},
    "rrlriqa": {"repeats": 20, "split": {"test": 0.2}, "pooling": {"by": "median", "logistic": True}},
    "diqam": {"repeats": 10, "split": {"test": 0.2, "validation": 0.2}, "pooling": {"by": "mean", "logistic": False}},
    "bspiqa": {"repeats": 10, "split": {"test": 0.2}, "pooling": {"by": "median", "logistic": False}},
    "pqr": {"repeats": 10, "split": {"test": 0.2, "rounding": "down"}, "pooling": {"by": "median", "logistic": True}},
}
