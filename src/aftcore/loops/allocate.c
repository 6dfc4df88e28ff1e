#define _DEFAULT_SOURCE
#include "loops.h"

#include <stdlib.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

#define PAGE 4096
#define WORTH_HUGE_PAGES (1 << 22) /* two of them, so that one lies wholly inside */

void *aft_allocate(size_t n_bytes)
{
    char *block = malloc(n_bytes);
#ifdef MADV_HUGEPAGE
    if (block && n_bytes >= WORTH_HUGE_PAGES) {
        const size_t skipped = -(uintptr_t)block % PAGE;
        madvise(block + skipped, n_bytes - skipped, MADV_HUGEPAGE);
    }
#endif
    return block;
}
