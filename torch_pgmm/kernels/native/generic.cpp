// The sweep for any processor: 16-byte vectors are SSE2 on x86 and NEON on ARM.

#include "task.h"

#define VECTOR_BYTES 16
#include "sweep.h"

void sweep_generic(const Task &task, const Tiling &tiling, int part) { sweep(task, tiling, part); }
