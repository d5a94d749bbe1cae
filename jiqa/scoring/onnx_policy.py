"""A crop policy in ONNX's text form. It works from the input's shape, which leaves the height and width free."""

import math
from collections.abc import Sequence

from onnx import TensorProto

from jiqa.images.policy import CropPolicy
from jiqa.scoring.onnx_sheets import sheets
from jiqa.scoring.onnx_text import integers


def views(policy: CropPolicy, side: int, inputs: Sequence[str]) -> str:
    """From each input NAME to NAME_crops, [batch * views, height, width, 3]."""
    if policy.placement == "sheet":
        return sheets()
    text = (
        _sides(policy.smallest_side(side), side) + _mirrored_places("rows", "zero") + _mirrored_places("columns", "one")
    )
    if policy.placement == "whole":
        return text + "".join(_resized(name, f"{name}_crops", policy.size) for name in inputs)
    return text + _pixel_numbers(policy, side) + "".join(_cropped(name, policy, side) for name in inputs)


def pooling(policy: CropPolicy) -> str:
    """From crop_scores and crop_weights to scores."""
    shares = "shares = Constant <value = float {1.0}> ()"
    if policy.overview:
        shares = f"""
            tile_count = Shape <end = 1> (pixel_numbers)
            tile_shares = ConstantOfShape <value = float[1] {{1.0}}> (tile_count)
            tiles_share = Cast <to = {TensorProto.FLOAT}> (tile_count)
            overview_odds = Constant <value = float {{{policy.overview / (1 - policy.overview):.9e}}}> ()
            overview_share = Mul (tiles_share, overview_odds)
            shares = Concat <axis = 0> (tile_shares, overview_share)"""
    return f"""{shares}
        batch_size = Shape <end = 1> (images)
        by_image = Concat <axis = 0> (batch_size, last_axis)
        image_scores = Reshape (crop_scores, by_image)
        own_weights = Reshape (crop_weights, by_image)
        image_weights = Mul (own_weights, shares)
        {_best_crops(policy.best)}
        weighted = Mul (best_scores, best_weights)
        total = ReduceSum <keepdims = 0> (weighted, last_axis)
        total_weight = ReduceSum <keepdims = 0> (best_weights, last_axis)
        scores = Div (total, total_weight)"""


def _best_crops(share: float) -> str:
    """From image_scores and image_weights to best_scores and best_weights."""
    if share == 1:
        return "best_scores = Identity (image_scores) best_weights = Identity (image_weights)"
    return f"""
        crop_count = Shape <start = 1> (image_scores)
        crop_total = Cast <to = {TensorProto.DOUBLE}> (crop_count)
        best_share = Constant <value = double {{{share:.17e}}}> ()
        best_half = Constant <value = double {{0.5}}> ()
        best_exact = Mul (crop_total, best_share)
        best_raised = Add (best_exact, best_half)
        best_rounded = Cast <to = {TensorProto.INT64}> (best_raised)
        best_count = Max (best_rounded, one)
        best_scores, best_places = TopK (image_scores, best_count)
        best_weights = GatherElements <axis = 1> (image_weights, best_places)"""


def _sides(least: int, side: int) -> str:
    """ONNX has no assertion, so a small image is refused by an index that is out of bounds, in a node that says why."""
    return f"""{integers(zero=0, one=1, two=2, side=side, least=least, first_axis=[0], last_axis=[-1])}
        given_sides = Shape <start = 1, end = 3> (images)
        shorter = ReduceMin <keepdims = 0> (given_sides)
        is_small = Less (shorter, least)
        choice = Where (is_small, one, zero)
        only_sides = Unsqueeze (given_sides, first_axis)
        [the_image_must_be_at_least_{least}x{least}] own_sides = Gather (only_sides, choice)
        sides = Max (own_sides, side)"""


def _mirrored_places(axis: str, number: str) -> str:
    """The count of `axis` once the image is continued by reflection, the places free for a crop, and each's origin."""
    return f"""
        {axis} = Gather (sides, {number})
        spare_{axis} = Sub ({axis}, side)
        free_{axis} = Add (spare_{axis}, one)
        own_{axis} = Gather (own_sides, {number})
        {axis}_period = Mul (own_{axis}, two)
        {axis}_places = Range (zero, {axis}, one)
        {axis}_forward = Mod ({axis}_places, {axis}_period)
        {axis}_last = Sub ({axis}_period, one)
        {axis}_backward = Sub ({axis}_last, {axis}_forward)
        {axis}_origins = Min ({axis}_forward, {axis}_backward)"""


def _starts(policy: CropPolicy, side: int, axis: str) -> str:
    if policy.placement == "grid":
        stride = integers(**{f"{axis}_stride": policy.stride or side})
        return f"{stride} {axis}_starts = Range (zero, free_{axis}, {axis}_stride)"
    if policy.placement == "tiles":
        return f"""{integers(**{f"{axis}_most": math.isqrt(policy.crops), f"{axis}_half": side // 2})}
            {axis}_raised = Add ({axis}, {axis}_half)
            {axis}_fitting = Div ({axis}_raised, side)
            {axis}_tiles = Min ({axis}_fitting, {axis}_most)
            {axis}_halves = Mul ({axis}_tiles, two)
            {axis}_odd = Range (one, {axis}_halves, two)
            {axis}_scaled = Mul ({axis}_odd, {axis})
            {axis}_middles = Div ({axis}_scaled, {axis}_halves)
            {axis}_centred = Sub ({axis}_middles, {axis}_half)
            {axis}_starts = Clip ({axis}_centred, zero, spare_{axis})"""
    fractions = ", ".join(f"{share:.17e}" for share in policy.fractions()[:, int(axis == "columns")])
    return f"""
        {axis}_fractions = Constant <value = double[{policy.crops}] {{{fractions}}}> ()
        {axis}_span = Cast <to = {TensorProto.DOUBLE}> (free_{axis})
        {axis}_exact = Mul ({axis}_fractions, {axis}_span)
        {axis}_starts = Cast <to = {TensorProto.INT64}> ({axis}_exact)"""


def _pixel_numbers(policy: CropPolicy, side: int) -> str:
    """[crops, side, side], which count through an image in reading order."""
    in_a_grid = policy.placement != "r2"  # each top then meets each left
    return f"""{_starts(policy, side, "rows")} {_starts(policy, side, "columns")}
        {integers(as_tops=[-1, *[1] * in_a_grid, 1, 1], as_lefts=[-1, 1, 1], as_windows=[-1, side, side])}
        across = Range (zero, side, one)
        down = Unsqueeze (across, last_axis)
        tops = Reshape (rows_starts, as_tops)
        lefts = Reshape (columns_starts, as_lefts)
        window_rows = Add (tops, down)
        window_columns = Add (lefts, across)
        source_rows = Gather (rows_origins, window_rows)
        source_columns = Gather (columns_origins, window_columns)
        row_starts = Mul (source_rows, own_columns)
        numbers = Add (row_starts, source_columns)
        pixel_numbers = Reshape (numbers, as_windows)"""


def _cropped(name: str, policy: CropPolicy, side: int) -> str:
    shapes = {f"{name}_as_list": [0, -1, 3], f"{name}_as_crops": [-1, side, side, 3], f"{name}_view_axis": [1]}
    text = f"""{integers(**shapes)}
        {name}_pixels = Reshape ({name}, {name}_as_list)
        {name}_windows = Gather <axis = 1> ({name}_pixels, pixel_numbers)"""
    if not policy.overview:
        return f"{text} {name}_crops = Reshape ({name}_windows, {name}_as_crops)"
    return f"""{text}
        {name}_taller = Gather <axis = 1> ({name}, rows_origins)
        {name}_mirrored = Gather <axis = 2> ({name}_taller, columns_origins)
        {_resized(f"{name}_mirrored", f"{name}_small", (side, side))}
        {name}_overview = Unsqueeze ({name}_small, {name}_view_axis)
        {name}_views = Concat <axis = 1> ({name}_windows, {name}_overview)
        {name}_crops = Reshape ({name}_views, {name}_as_crops)"""


def _resized(name: str, result: str, size: Sequence[int]) -> str:
    """Pillow's arithmetic to the bit, which ONNX's Resize is not: across and then down, with weights of 22 bits."""
    text = f"""
        {name}_planes = Transpose <perm = [0, 3, 1, 2]> ({name})
        {name}_0 = Cast <to = {TensorProto.DOUBLE}> ({name}_planes)"""
    for step, (axis, count) in enumerate([("columns", size[1]), ("rows", size[0])]):
        n, constants = f"{name}_{axis}", {"zero": 0, "half": 0.5, "one": 1, "unit": 2**22, "count": count}
        text += "".join(f"\n{n}_{key} = Constant <value = double {{{x:.1f}}}> ()" for key, x in constants.items())
        text += f"""
        {n}_length = Cast <to = {TensorProto.DOUBLE}> ({axis})
        {n}_scale = Div ({n}_length, {n}_count)
        {n}_reach = Max ({n}_scale, {n}_one)
        {n}_new = Range ({n}_half, {n}_count, {n}_one)
        {n}_centres = Mul ({n}_new, {n}_scale)
        {n}_old = Range ({n}_half, {n}_length, {n}_one)
        {n}_old_column = Unsqueeze ({n}_old, last_axis)
        {n}_offsets = Sub ({n}_old_column, {n}_centres)
        {n}_distances = Abs ({n}_offsets)
        {n}_slope = Sub ({n}_reach, {n}_distances)
        {n}_triangle = Max ({n}_slope, {n}_zero)
        {n}_total = ReduceSum ({n}_triangle, first_axis)
        {n}_shares = Div ({n}_triangle, {n}_total)
        {n}_units = Mul ({n}_shares, {n}_unit)
        {n}_whole_units = Round ({n}_units)
        {n}_weights = Div ({n}_whole_units, {n}_unit)
        {n}_exact = MatMul ({name}_{step}, {n}_weights)
        {n}_raised = Add ({n}_exact, {n}_half)
        {n}_rounded = Floor ({n}_raised)
        {name}_{step + 1} = Transpose <perm = [0, 1, 3, 2]> ({n}_rounded)"""
    return f"""{text}
        {name}_bytes = Cast <to = {TensorProto.UINT8}> ({name}_2)
        {result} = Transpose <perm = [0, 2, 3, 1]> ({name}_bytes)"""
