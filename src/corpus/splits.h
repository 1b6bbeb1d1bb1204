#pragma once

#include "corpus/data_source.h"
#include "files/json.h"

// A data set has one or more configs, and each of those has one or more splits.

namespace vqround {

struct DataSplit {
  std::string name;
  std::vector<std::string> files;
};

struct DataConfig {
  std::string name;
  std::vector<DataSplit> splits;
  bool is_default = false;
};

/// The configs that the `card` of a Hub data set declares among `files`. Without any, the files' names decide: a
/// word such as train or test marks a split, files without one are the training split unless there is another, and each
/// folder at the top is a config beside the default, which is all.
std::vector<DataConfig> find_configs(const std::vector<std::string>& files, const Json& card);

/// The split, of the config, that `part` names or that is usual for `use`.
/// Refuses, with the candidates, a name that is neither, and a choice that is not clear.
DataSplit choose_split(const std::vector<DataConfig>& configs, const DataPart& part, DataUse use);

}  // namespace vqround
