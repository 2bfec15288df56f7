// The sweep for AVX2. Only what lies between the pragmas uses it, so the library loads on any processor.

#include "task.h"

#if defined(__x86_64__) || defined(PGMM_PORTABLE)
#ifdef USES_AVX
#include <immintrin.h>
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif
#endif

#define VECTOR_BYTES 32
#include "sweep.h"

#if defined(USES_AVX) && defined(__clang__)
#pragma clang attribute pop
#elif defined(USES_AVX)
#pragma GCC pop_options
#endif

void sweep_avx2(const Task &task, const Tiling &tiling, int part) { sweep(task, tiling, part); }
#endif
