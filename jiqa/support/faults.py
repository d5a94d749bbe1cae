"""The faults that the photo models name."""

FAULTS = ("blur", "motion", "noise", "compression", "overexposure", "underexposure")
LOCAL_FAULTS = 4  # the first four, which a patch can show


class Verdict(float):
    """A score that knows its photograph's `faults`: for each, the probability that it is the worst one."""

    faults: dict[str, float]

    @property
    def fault(self) -> str | None:
        """The likeliest, unless it is likelier still that there is none."""
        likeliest = max(self.faults, key=self.faults.__getitem__)
        return likeliest if self.faults[likeliest] > 1 - sum(self.faults.values()) else None
