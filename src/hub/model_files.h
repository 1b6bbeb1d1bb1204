#pragma once

#include "hub/snapshot.h"

namespace vqround {

/// Fetches the files of a model, or of an adapter, that `what` stands for.
void fetch_model_files(HubSnapshot& snapshot, const HubRepo& repo, ModelFiles what);

}  // namespace vqround
