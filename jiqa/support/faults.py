"""The faults that the photo models name."""

FAULTS = ("blur", "motion", "noise", "compression", "overexposure", "underexposure")
LOCAL_FAULTS = 4  # the first four, which a patch can show
