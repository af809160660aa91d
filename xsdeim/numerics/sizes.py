"""How much is worked on at once. These sizes trade memory for speed, and count values or cells."""

# Temporaries of elementwise arithmetic stay in the processor's cache.
CACHED_VALUES = 2**15
# A strip of a matrix stays in cache between the products that it takes part in.
STRIP_VALUES = 2**19
# A smaller block would spend more time on scheduling than on arithmetic.
BLOCK_VALUES = 2**22
# An intermediate result is held in memory up to this size, and a chunk of a result has it.
HELD_VALUES = 2**24
# What one task reads, such as a tile of modes, stays near 128 MiB.
TILE_VALUES = 2**25
# No array that could also be lazy is held beyond this size.
MOST_VALUES = 2**26
# So many cells have their covariances with a patch computed at once.
STRIP_CELLS = 2**11
# A strip that visits every patch that it touches is faster if it is wide.
WIDE_STRIP_CELLS = 2**14
