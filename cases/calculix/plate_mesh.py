"""Writes the mesh for plate.toml: python plate_mesh.py 20, for 20 elements along each side.

The plate is 1 m square, simply supported, and pressed along x by 100 kN. Its thickness runs
linearly between the nine values in thickness.txt, at its corners, edges and centre.
"""

import sys
from pathlib import Path

elements = int(sys.argv[1])
last = 2 * elements  # nodes are numbered from 0 along each side
gauged = [list(map(float, line.split())) for line in Path("thickness.txt").read_text().splitlines()]


def node(i: int, j: int) -> int:
    return 1 + i * (last + 1) + j


def thickness(i: int, j: int) -> float:
    along, across = ([max(1 - abs(at / elements - k), 0) for k in range(3)] for at in (i, j))
    return sum(along[a] * across[b] * gauged[a][b] for a in range(3) for b in range(3))


side = range(last + 1)
places = [(i, j) for i in side for j in side if not (i % 2 and j % 2)]
lines = ["*NODE", *(f"{node(i, j)}, {i / last:.12f}, {j / last:.12f}, 0." for i, j in places)]
lines += ["*ELEMENT, TYPE=S8R, ELSET=PLATE"]
for i in side[1::2]:
    for j in side[1::2]:  # the middle of an element: its corners, and then its sides
        offsets = [(-1, -1), (1, -1), (1, 1), (-1, 1), (0, -1), (1, 0), (0, 1), (-1, 0)]
        lines += [", ".join(str(node(i + a, j + b)) for a, b in [(0, 0), *offsets])]
lines += ["*NODAL THICKNESS", *(f"{node(i, j)}, {thickness(i, j):.12f}" for i, j in places)]
lines += ["*BOUNDARY", f"{node(0, elements)}, 2, 2", *(f"{node(0, j)}, 1, 1" for j in side)]
lines += [f"{node(i, j)}, 3, 3" for i, j in places if {i, j} & {0, last}]
Path("mesh.inp").write_text("\n".join(lines) + "\n")

shares = [1, *[4, 2] * (elements - 1), 4, 1]  # Simpson's, for an even load on quadratic sides
loads = (f"{node(last, j)}, 1, {-1e5 * shares[j] / sum(shares):.6f}\n" for j in side)
Path("load.inp").write_text("".join(loads))
