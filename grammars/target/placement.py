"""Where the DRAM interfaces and the cores stand in a mesh."""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from itertools import combinations

Position = tuple[int, int]

MASTER = (0, 0)


def _distance(here: Position, there: Position) -> int:
    return abs(here[0] - there[0]) + abs(here[1] - there[1])


def _free(width: int, height: int, taken: Sequence[Position]) -> list[Position]:
    occupied = {MASTER, *taken}
    return [(x, y) for y in range(height) for x in range(width) if (x, y) not in occupied]


def _lattice(width: int, height: int, ports: int, skip: int) -> tuple[Position, ...]:
    """Evenly spaced rows and columns. From one row to the next, `skip` columns further on."""
    rows = sorted(range(1, ports + 1), key=lambda row: row * skip % (ports + 1))
    placed: list[Position] = []
    for column, row in enumerate(rows, 1):
        wish = (column * width // (ports + 1), row * height // (ports + 1))
        placed.append(min(_free(width, height, placed), key=lambda p: _distance(p, wish)))
    return tuple(sorted(placed, key=lambda position: position[::-1]))


@cache
def spread_ports(width: int, height: int, ports: int) -> tuple[Position, ...]:
    """Default positions: far apart, and each with a row and a column to itself if there is room.

    Under XY routing a port's answers leave along its row, and writes arrive along its column.
    """

    def crowding(positions: tuple[Position, ...]) -> tuple[int, list[int]]:
        pairs = list(combinations(positions, 2))
        in_line = sum(a[0] == b[0] or a[1] == b[1] for a, b in pairs)
        return in_line, [-gap for gap in sorted(_distance(*pair) for pair in pairs)]

    return min((_lattice(width, height, ports, skip) for skip in range(1, ports + 1)), key=crowding)


@cache
def seat_cores(width: int, height: int, ports: tuple[Position, ...]) -> tuple[Position, ...]:
    """The free positions: nearest a port first, the ports taking turns, then by row and column."""
    seated: Counter[tuple[int, Position]] = Counter()
    order = {}
    for position in _free(width, height, ports):
        distance, turn, port = min(
            (gap := _distance(position, port), seated[gap, port], port) for port in ports
        )
        seated[distance, port] += 1
        order[position] = distance, turn
    return tuple(sorted(order, key=order.__getitem__))


@cache
def spiral(seats: tuple[Position, ...], centre: Position) -> tuple[Position, ...]:
    """From the centre outwards, so that cores with close numbers are close in the mesh."""

    def ring(position: Position) -> int:
        return max(abs(position[0] - centre[0]), abs(position[1] - centre[1]))

    path, left = [centre], set(seats)
    while left:
        path.append(min(left, key=lambda p: (_distance(p, path[-1]) + 2 * ring(p), p[::-1])))
        left.remove(path[-1])
    return tuple(path[1:])
