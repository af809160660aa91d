"""The text of a table's cells, and faults in it."""

import re
import unicodedata


class CellError(ValueError):
    """A fault in the cell at ``position``, whose file and line the caller knows."""

    def __init__(self, position: int, problem: str) -> None:
        super().__init__(problem)
        self.position = int(position)


def normal(cell: str) -> str:
    if cell.isascii():
        return cell
    return re.sub("[−–‐](?=[\\d.,])", "-", unicodedata.normalize("NFKC", cell.replace("º", "°")))
