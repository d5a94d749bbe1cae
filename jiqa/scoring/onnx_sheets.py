"""`jiqa.images.sheets` in ONNX's text form. It works from the input's shape, which leaves the height and width free."""

from onnx import TensorProto

from jiqa.images.sheets import VIEWING_SIDE
from jiqa.models.sheet_parts import GRID, PATCH, SIDE
from jiqa.scoring.onnx_text import integers


def sheets() -> str:
    """From images to images_crops, [batch, 2016, 224, 3]."""
    constants = integers(zero=0, one=1, two=2, first_axis=[0], last_axis=[-1], viewing_side=VIEWING_SIDE)
    constants += integers(square=[SIDE, SIDE], as_strip=[0, -1, SIDE, 3])
    return f"""{constants}
        full_size = Shape <start = 1, end = 3> (images)
        own_shorter = ReduceMin <keepdims = 0> (full_size)
        shorter = Max (own_shorter, viewing_side)
        half_shorter = Div (shorter, two)
        scaled_size = Mul (full_size, viewing_side)
        raised_size = Add (scaled_size, half_shorter)
        viewing_size = Div (raised_size, shorter)
        {_resized("images", "viewed", "viewing_size")}
        {_resized("viewed", "overview", "square")}
        {_spread_squares("viewed", "tiles", SIDE, 2)}
        {_spread_squares("images", "patches", PATCH, GRID)}
        images_crops = Concat <axis = 1> (overview, tiles, patches)"""


def _resized(given: str, name: str, size: str) -> str:
    """Means over boxes, and then Pillow's bicubic filter: across and then down, each rounded to bytes."""
    text = f"""{integers(**{f"{name}_axes": [1, 2], f"{name}_corner": [0, 0], f"{name}_box_axes": [2, 4]})}
        {integers(**{f"{name}_bands": [3]})}
        {name}_old = Shape <start = 1, end = 3> ({given})
        {name}_ratios = Div ({name}_old, {size})
        {name}_ratio = ReduceMin ({name}_ratios)
        {name}_half_ratio = Div ({name}_ratio, two)
        {name}_factor = Max ({name}_half_ratio, one)
        {name}_boxes = Div ({name}_old, {name}_factor)
        {name}_kept = Mul ({name}_boxes, {name}_factor)
        {name}_trimmed = Slice ({given}, {name}_corner, {name}_kept, {name}_axes)
        {name}_down, {name}_across = Split <num_outputs = 2> ({name}_boxes)
        {name}_form = Concat <axis = 0> (
            first_axis, {name}_down, {name}_factor, {name}_across, {name}_factor, {name}_bands)
        {name}_boxed = Reshape ({name}_trimmed, {name}_form)
        {name}_floats = Cast <to = {TensorProto.FLOAT}> ({name}_boxed)
        {name}_means = ReduceMean <keepdims = 0> ({name}_floats, {name}_box_axes)
        {_rounded(f"{name}_means", f"{name}_reduced")}
        {name}_0 = Transpose <perm = [0, 3, 1, 2]> ({name}_reduced)
        {name}_height, {name}_width = Split <num_outputs = 2> ({size})
        {name}_planes = Shape <end = 2> ({name}_0)
        {name}_size_1 = Concat <axis = 0> ({name}_planes, {name}_down, {name}_width)
        {name}_size_2 = Concat <axis = 0> ({name}_planes, {size})"""
    for step in (1, 2):  # with all four sizes, since ONNX Runtime's optimiser misreads Resize's `axes`
        text += f"""
        {name}_exact_{step} = Resize <
            mode = "cubic", cubic_coeff_a = -0.5, antialias = 1, exclude_outside = 1
        > ({name}_{step - 1}, , , {name}_size_{step})
        {_rounded(f"{name}_exact_{step}", f"{name}_{step}")}"""
    return f"""{text}
        {name}_bytes = Cast <to = {TensorProto.UINT8}> ({name}_2)
        {name} = Transpose <perm = [0, 2, 3, 1]> ({name}_bytes)"""


def _rounded(given: str, name: str) -> str:
    return f"""
        {name}_half = Constant <value = float {{0.5}}> ()
        {name}_black = Constant <value = float {{0.0}}> ()
        {name}_white = Constant <value = float {{255.0}}> ()
        {name}_raised = Add ({given}, {name}_half)
        {name}_whole = Floor ({name}_raised)
        {name} = Clip ({name}_whole, {name}_black, {name}_white)"""


def _spread_squares(given: str, name: str, side: int, count: int) -> str:
    return f"""{_places(given, f"{name}_rows", 1, side, count)} {_places(given, f"{name}_columns", 2, side, count)}
        {name}_bands = Gather <axis = 1> ({given}, {name}_rows)
        {name}_grid = Gather <axis = 3> ({name}_bands, {name}_columns)
        {name}_squares = Transpose <perm = [0, 1, 3, 2, 4, 5]> ({name}_grid)
        {name} = Reshape ({name}_squares, as_strip)"""


def _places(given: str, name: str, axis: int, side: int, count: int) -> str:
    """[count, side]"""
    values: dict[str, int | range] = {"halves": 2 * count, "side": side, "half": side // 2}
    values |= {"odd": range(1, 2 * count, 2), "steps": range(side)}
    return f"""{integers(**{f"{name}_{key}": value for key, value in values.items()})}
        {name}_size = Shape <start = {axis}, end = {axis + 1}> ({given})
        {name}_scaled = Mul ({name}_odd, {name}_size)
        {name}_middles = Div ({name}_scaled, {name}_halves)
        {name}_centred = Sub ({name}_middles, {name}_half)
        {name}_spare = Sub ({name}_size, {name}_side)
        {name}_inside = Min ({name}_centred, {name}_spare)
        {name}_starts = Max ({name}_inside, zero)
        {name}_column = Unsqueeze ({name}_starts, last_axis)
        {name}_straight = Add ({name}_column, {name}_steps)
        {name}_period = Mul ({name}_size, two)
        {name}_forward = Mod ({name}_straight, {name}_period)
        {name}_last = Sub ({name}_period, one)
        {name}_backward = Sub ({name}_last, {name}_forward)
        {name} = Min ({name}_forward, {name}_backward)"""
