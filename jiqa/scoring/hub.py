"""Sharing a model on the Hugging Face hub: its card, and the way back from `hf://OWNER/NAME[@REVISION]`."""

import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path

from jiqa.scoring.catalogue import describe_scale
from jiqa.scoring.learned import model_scorer
from jiqa.scoring.model import Model
from jiqa.scoring.saved_model import DESCRIPTION, WEIGHTS, plugins_of
from jiqa.support.errors import InputError
from jiqa.support.files import write_whole
from jiqa.support.text import markdown_text
from jiqa.support.version import __version__
from jiqa.support.weights.files import hub_file, why_no_download

log = logging.getLogger(__name__)
PREFIX = "hf://"
_NAME = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:@(\S+))?")
_CARD = """\
---
library_name: jiqa
tags:
- image-quality-assessment
- jax
---

# An image-quality model

{about}

```sh
jiqa score photo.jpg{reference} --model hf://OWNER/NAME
```

{facts}

It may judge poorly images unlike those that it was trained on. Its data and its starting weights keep their own terms.
`model.json` holds a hash of each training image, and no image.

Made by jiqa {version}.
"""


def download(spelling: str) -> Path:
    """The folder, in the hub's cache, that holds the model's two files."""
    if not (parts := _NAME.fullmatch(spelling.removeprefix(PREFIX).rstrip("/"))):
        raise InputError(f"{spelling} is not understood. Write {PREFIX}OWNER/NAME, or {PREFIX}OWNER/NAME@REVISION.")

    repository, revision = parts.groups()
    try:
        folder = hub_file(repository, DESCRIPTION, revision).parent
        hub_file(repository, WEIGHTS, folder.name)  # of the same commit, whatever was pushed since
    except Exception as error:  # the hub's client raises its own errors and those of its HTTP library
        raise InputError(
            f"Could not get {DESCRIPTION} and {WEIGHTS} of {spelling}. {why_no_download(error)}"
        ) from error
    if not revision:
        log.info("%s is now at revision %s. Write %s@REVISION to keep to it.", spelling, folder.name, spelling)
    return folder


def write_card(model: Model, folder: Path, about: str, tests: Mapping[str, str]) -> None:
    """A README.md that is there already stays, since its owner may have added to it."""
    if os.path.lexists(folder / "README.md"):
        return
    scorer = model_scorer("", model)
    architecture = model.architecture
    facts = {
        "Scores": describe_scale(scorer.score_range, scorer.higher_is_better),
        "Network": f"{architecture.name}, on crops of {architecture.crop}",
        "Starting weights": architecture.weights,
        "Trained on": ", ".join(model.training_data.names) or "not recorded",
        **{f"Test on {name}": figures for name, figures in tests.items()},
    }
    for kind, origin in plugins_of(model).items():
        facts[f"Needs its own {kind}"] = f"register it before loading, as {origin or 'its notebook'} does"
    card = _CARD.format(
        about=markdown_text(about),
        reference=" --ref original.png" * scorer.needs_reference,
        facts="\n".join(f"- {markdown_text(name)}: {markdown_text(text)}" for name, text in facts.items()),
        version=__version__,
    )
    write_whole(folder / "README.md", card)
