"""Reads the model.json of format 1, which named the training method where format 2 has a readout and options."""

from typing import Any

_FIRST_OUTPUT = {"name": "first_output"}
_PLAIN_METHODS = {"rankiqa.ranking", "rankiqa.regression", "rrlriqa.listwise", "brisque.svr", "niqe.pristine"}


def as_format_2(fields: dict[str, Any]) -> dict[str, Any]:
    fields = dict(fields)
    readout, options = _readout_and_options(fields.pop("method"))
    return fields | {"readout": readout, "options": options}


def _readout_and_options(method: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    name = method["name"]
    if name in _PLAIN_METHODS or (name == "pqr.probabilistic" and method["scalar"]):
        return _FIRST_OUTPUT, {}
    if name == "probe.ridge":
        return {"name": "above_zero"}, {}
    if name == "diqam.patches":
        options = {key: method[key] for key in ("weighted", "full_reference", "fusion", "small")}
        return {"name": "weighted"} if method["weighted"] else _FIRST_OUTPUT, options
    if name == "bspiqa.pairs":
        return _FIRST_OUTPUT if method["score_weight"] else {"name": "rank_head"}, {"rank_head": True}
    if name == "pqr.probabilistic":
        fit = {key: method["fit"][key] for key in ("anchors", "slopes", "intercept")}
        return {"name": "anchors", **fit}, {"outputs": method["anchors"]}
    return {"name": name}, {}  # a user's own method, whose readout can be registered under its name
