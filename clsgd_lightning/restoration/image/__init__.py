"""Denoising images. Pixels pass through these modules in this order:

stacks       a picture with any axes → blocks of correlated slices
diagnosis    what is noise in them and what is not, after `preparation`; doubts about the result
channels     pixels of any type → stabilised planes, and back after a test of the `residual`
uneven       one run for each level of a map of the noise, if there is one
planes       the scales of a `pyramid`, the tiles of each, and the effort that `qualities` allow
patches      one pass of the prior over overlapping patches, or else of a `convolution`
non_local    non-local filtering of the groups that `block_matching` describes
aggregation  the weighted mean of overlapping estimates

Each `…_kernel` is the compiled CPU twin of the module that it is named after.
"""

__all__: list[str] = []  # reached through `denoise`
