#pragma once

#include <string>
#include <vector>

namespace vqround {

/// Quantizes, and prints the time of each stage and that of a tuning step beside its floor. `words` are the model, the
/// output, and KEY=VALUE for recipe keys and for these:
///   preset=NAME      the preset to start from
///   against=PROGRAM  another release's vqround, which does the same run afterwards
///   score=DATA       text on whose first 8,192 tokens each output's KL is measured, in windows of 512
void bench_run(const std::vector<std::string>& words);

}  // namespace vqround
