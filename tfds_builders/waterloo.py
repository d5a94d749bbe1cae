from collections.abc import Iterator

from tfds_builders.builder import Entry, IqaBuilder
from tfds_builders.tree import Tree


class Waterloo(IqaBuilder):
    """The 4,744 pristine photographs of the Waterloo Exploration Database. It has no human scores."""

    HOMEPAGE = "https://ece.uwaterloo.ca/~k29ma/exploration/"
    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        "Download https://ivc.uwaterloo.ca/database/WaterlooExploration/exploration_database_and_code.rar, unpack it "
        "with `unrar x exploration_database_and_code.rar`, and name the folder."
    )
    TERMS = "Its terms could not be confirmed: check its home page."
    CITATION = """@article{ma2017waterloo,
  author = {Ma and Duanmu and Wu and Wang and Yong and Li and Zhang},
  title = {Waterloo Exploration Database: New Challenges for Image Quality Assessment Models},
  journal = {IEEE Transactions on Image Processing}, volume = {26}, number = {2}, pages = {1004--1016}, year = {2017}
}"""
    count = 4744

    def entries(self, tree: Tree) -> Iterator[Entry]:
        return (Entry(f"pristine_images/{i:05d}.bmp", scene=f"{i:05d}") for i in range(1, self.count + 1))
