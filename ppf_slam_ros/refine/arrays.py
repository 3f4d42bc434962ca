"""Arrays of records, handled as plain bytes: NumPy would copy them field by field."""

import numpy as np


def joined(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


def chosen(records: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
    """records[which]."""
    return records.view(np.uint8).reshape(-1, records.itemsize)[which].ravel().view(records.dtype)
