"""Random pieces of networks. Each adds nodes to an image `x` of a `Net`, and returns an image.

`rng` is a `random.Random`. Every piece belongs on the mesh when it stands between two layers.
"""

from tests.support.blocks import arithmetic, attention, views, windows

BLOCKS = {
    block.__name__: block
    for family in (windows, arithmetic, views, attention)
    for block in family.BLOCKS
}
