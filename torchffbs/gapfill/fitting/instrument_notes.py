"""What to tell the user of instruments whose offsets the data can hardly show."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from torchffbs.gapfill.model.instruments import Instruments


def notes_on_instruments(now: Instruments, earlier: Instruments, has_values: np.ndarray) -> list[str]:
    """Notes on each instrument that no chain of shared steps ties to the reference.

    Args:
        now: The instruments, with their offsets.
        earlier: Those of any model that was reused, whose offsets are known already.
        has_values: `(T, L)`: whether each of the data's instruments has a value at each step.
    """
    if not now:
        return []
    known = [instrument.name for instrument in earlier.each]
    of_data = now.each[: has_values.shape[1]]
    is_anchor = np.array([instrument.name in known for instrument in of_data])
    if not known:
        is_anchor[np.argmax(now.shares[: len(of_data)] * has_values.sum(axis=0))] = True
    _, cluster = connected_components(has_values.T.astype(float) @ has_values)
    notes = []
    for instrument, is_tied, has_any in zip(
        of_data, np.isin(cluster, cluster[is_anchor]), has_values.sum(axis=0), strict=True
    ):
        if has_any and not is_tied:
            others = now.reference if known or not instrument.share else "the others"
            notes.append(
                f"The instrument {instrument.name} never overlaps {others} in time, so its offset is poorly known "
                f"({instrument.offset:.3g}, with a standard error of {instrument.offset_error:.2g}); "
                "the intervals allow for that."
            )
    return notes
