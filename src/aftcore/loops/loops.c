/* Compiled once for each instruction set; AFT_BUILD names the table that it exports. */
#include "loops.h"
#include "vector.h"

#include "cells.h"
#include "dense.h"
#include "normal.h"
#include "pairs.h"

#include "gehan.h"
#include "products.h"

#define TEXT(name) #name
#define NAME_OF(build) TEXT(build)
#define JOIN(prefix, build) prefix##build
#define TABLE_OF(build) JOIN(aft_loops_, build)

const aft_loops TABLE_OF(AFT_BUILD) = {
    NAME_OF(AFT_BUILD), normal, combine, add_dots, combine_picked, add_picked_dots,
    multiply,
    gehan_pairs, product_pairs, tile_pairs, deposit, collect};
