/* Everything in bordered.h for vectors of HG_WIDTH doubles. Included once for each width. */

#include "leaves.h"
#include "nodes.h"
#include "tiles.h"

static const hg_tiles HG_NAME(tiles) = {
    HG_NAME(copy),       HG_NAME(crossed), HG_NAME(divide_rows), HG_NAME(prepare),
    HG_NAME(solve),      HG_NAME(advance), HG_NAME(respond),     HG_NAME(write_leaf),
    HG_NAME(write_hub),  HG_NAME(pin),     HG_NAME(linear_run),  HG_NAME(product_run),
    HG_NAME(total_size), HG_NAME(begin),   HG_NAME(interpolate),
};
