/* Compiled once for each instruction set; AFT_BUILD names the table that it exports. */
#include "loops.h"
#include "vector.h"

#include "cells.h"
#include "dense.h"
#include "elementary.h"
#include "lattice.h"
#include "single.h"

#define IS_SINGLE 0
#include "precision.h"
#include "normal.h"
#include "pairs.h"
#undef IS_SINGLE

#define IS_SINGLE 1
#include "precision.h"
#include "normal.h"
#include "pairs.h"

#define TEXT(name) #name
#define NAME_OF(build) TEXT(build)
#define JOIN(prefix, build) prefix##build
#define TABLE_OF(build) JOIN(aft_loops_, build)

const aft_loops TABLE_OF(AFT_BUILD) = {
    NAME_OF(AFT_BUILD), {&pair_loops_double, &pair_loops_single}, combine, add_dots,
    add_products, product, combine_picked, add_picked_dots, multiply, deposit, collect,
    exponentials, logarithms, box_ends, place_boxes, add_boxes, read_boxes, interleave,
    deinterleave};
