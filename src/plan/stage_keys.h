#pragma once

#include "model/checkpoint.h"
#include "model/pass.h"
#include "quant/grid.h"
#include "recipe/settings.h"

namespace vqround {

/// Reads every tensor that the model uses, and returns a digest of them and of the config.
/// Throws InputError, naming the first that holds NaN or infinity.
std::string digest_weights(const Checkpoint& checkpoint);

/// The folder of each stage within the work directory: its name, and a digest of all that its result depends on.
///
/// That leaves out the device, the threads, the processes and the memory, which change nothing but rounding errors.
/// Keys that switch a part off are left out too, so the folders keep their names when a release adds a key.
struct StageFolders {
  std::string text, transform, sensitivity, curvature, costs, tables, gradients, initialize, cluster, teacher, tune;

  std::vector<std::string> all() const {
    return {text, transform, sensitivity, curvature, costs, tables, gradients, initialize, cluster, teacher, tune};
  }
};

/// There are no `windows` yet if the model writes its own text, in the way that `own_text_key` stands for.
/// With `keeps_soft`, results are stored before they are hardened.
StageFolders stage_folders(const std::string& weights, const Settings& settings, const TokenBatch& windows,
                           const std::string& own_text_key, const ScaleTypes& scale_types, bool keeps_soft);

}  // namespace vqround
