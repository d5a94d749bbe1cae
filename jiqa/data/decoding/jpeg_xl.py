"""JPEG XL. imagecodecs gives the samples, but neither the size beforehand nor the depth, so the header is read here."""

from dataclasses import replace
from typing import IO, NamedTuple

from jiqa.data.notices import Notice
from jiqa.data.raster import MORE_FRAMES, Raster, check_size, raster_of, white_of

SIGNATURES = (b"\xff\x0a", b"\0\0\0\x0cJXL ")
_RATIOS = (None, (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_HEADER_BYTES = 4096
_ALPHA, _SPOT_COLOUR, _COLOUR_FILTER = 0, 2, 5


class _Header(NamedTuple):
    size: tuple[int, int]
    bits: int = 8
    is_animated: bool = False
    has_srgb_primaries: bool = True


def size(stream: IO[bytes]) -> tuple[int, int]:
    return _read_header(stream).size


def decode(stream: IO[bytes]) -> Raster:
    import imagecodecs

    header = _read_header(stream)
    check_size(*header.size)
    stream.seek(0)
    samples = imagecodecs.jpegxl_decode(stream.read(), 0)
    left_out = [MORE_FRAMES] if header.is_animated else []
    if not header.has_srgb_primaries:
        text = "it has a colour profile, which jiqa cannot read in JPEG XL, so its values are taken as sRGB"
        left_out.append(Notice("colour profiles", text))
    if samples.ndim == 3 and sorted(samples.shape[:2]) != sorted(header.size):  # with extra bands, they come first
        left_out.append(Notice("bands", f"only the first of its {len(samples)} bands is read"))
        samples = samples[0]
    return replace(raster_of(samples, white_of(samples, header.bits)), left_out=tuple(left_out))


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._left = int.from_bytes(data, "little")

    def take(self, count: int) -> int:
        self._left, value = divmod(self._left, 2**count)
        return value

    def field(self, *forms: tuple[int, int]) -> int:
        """Two bits choose among four forms, each an offset and a count of bits."""
        offset, count = forms[self.take(2)]
        return offset + self.take(count)

    def choice(self) -> int:
        return self.field((0, 0), (1, 0), (2, 4), (18, 6))


def _read_header(stream: IO[bytes]) -> _Header:
    """The fields of ISO/IEC 18181-1, as far as the colour space."""
    bits = _Bits(_start_of_codestream(stream)[2:])
    size = _size(bits)
    if bits.take(1):  # all else is as by default
        return _Header(size)
    is_animated = False
    if bits.take(1):
        bits.take(3)  # the orientation, which the decoder applies
        if bits.take(1):
            _size(bits)  # to show it at
        if bits.take(1):
            _skip_preview(bits)
        if is_animated := bool(bits.take(1)):
            _skip_timing(bits)
    depth = _depth(bits)
    bits.take(1)
    for _ in range(bits.field((0, 0), (1, 0), (2, 4), (1, 12))):
        _skip_extra_band(bits)
    bits.take(1)  # whether it is stored as XYB, which the decoder undoes
    return _Header(size, depth, is_animated, _has_srgb_primaries(bits))


def _start_of_codestream(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    if (start := stream.read(_HEADER_BYTES)).startswith(SIGNATURES[0]):
        return start
    place = 0
    while True:
        stream.seek(place)
        length = int.from_bytes(stream.read(4))
        kind = stream.read(4)
        if length == 1:
            length = int.from_bytes(stream.read(8))
        if kind in {b"jxlc", b"jxlp"}:
            return stream.read(_HEADER_BYTES)[4 if kind == b"jxlp" else 0 :]
        if length < 8:
            raise EOFError("it holds no picture")
        place += length


def _size(bits: _Bits) -> tuple[int, int]:
    is_small = bits.take(1)

    def side() -> int:
        return 8 * (bits.take(5) + 1) if is_small else bits.field((1, 9), (1, 13), (1, 18), (1, 30))

    height = side()
    ratio = _RATIOS[bits.take(3)]
    return height, height * ratio[0] // ratio[1] if ratio else side()


def _skip_preview(bits: _Bits) -> None:
    forms = ((16, 0), (32, 0), (1, 5), (33, 9)) if bits.take(1) else ((1, 6), (65, 8), (321, 10), (1345, 12))
    bits.field(*forms)
    if not bits.take(3):
        bits.field(*forms)


def _skip_timing(bits: _Bits) -> None:
    bits.field((100, 0), (1000, 0), (1, 10), (1, 30))
    bits.field((1, 0), (1001, 0), (1, 8), (1, 10))
    bits.field((0, 0), (0, 3), (0, 16), (0, 32))
    bits.take(1)


def _depth(bits: _Bits) -> int:
    if not bits.take(1):
        return bits.field((8, 0), (10, 0), (12, 0), (1, 6))
    depth = bits.field((32, 0), (16, 0), (24, 0), (1, 6))
    bits.take(4)  # of the floats' exponent
    return depth


def _skip_extra_band(bits: _Bits) -> None:
    if bits.take(1):  # plain alpha
        return
    kind = bits.choice()
    _depth(bits)
    bits.field((0, 0), (3, 0), (4, 0), (1, 3))
    bits.take(8 * bits.field((0, 0), (0, 4), (16, 5), (48, 10)))  # its name
    bits.take({_ALPHA: 1, _SPOT_COLOUR: 64}.get(kind, 0))
    if kind == _COLOUR_FILTER:
        bits.field((1, 0), (0, 2), (3, 4), (19, 8))


def _has_srgb_primaries(bits: _Bits) -> bool:
    if bits.take(1):  # all as by default
        return True
    has_profile = bits.take(1)
    is_grey = bits.choice() == 1
    return not has_profile and bits.choice() == 1 and (is_grey or bits.choice() == 1)  # the white, and the primaries
