/* The names in which normal.h and pairs.h are written. Each is included once for each precision. */
#undef REAL
#undef VEC
#undef WIDTH
#undef V
#undef NAMED
#undef CUT

#if IS_SINGLE
#define REAL float
#define VEC svec
#define WIDTH SINGLE_LANES
#define V(operation) s##operation
#define NAMED(name) name##_single
#define CUT AFT_SINGLE_CUT
#else
#define REAL double
#define VEC vec
#define WIDTH LANES
#define V(operation) v##operation
#define NAMED(name) name##_double
#define CUT AFT_CUT
#endif
