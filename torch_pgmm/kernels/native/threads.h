// Runs the parts of a task side by side. Each is fixed by its number, so no result depends on which thread runs it.
#pragma once

#include <thread>
#include <vector>

template <typename Work>
void for_each_part(int n_parts, Work work) {
#ifdef _OPENMP  // torch's own pool, whose idle threads would otherwise spin against ours
#pragma omp parallel for num_threads(n_parts) if (n_parts > 1)
    for (int part = 0; part < n_parts; part++) work(part);
#else
    std::vector<std::thread> helpers;
    for (int part = 1; part < n_parts; part++) helpers.emplace_back(work, part);
    work(0);
    for (std::thread &helper : helpers) helper.join();
#endif
}
