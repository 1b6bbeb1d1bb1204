#pragma once

#include <functional>

#include "corpus/data_source.h"

namespace vqround {

/// Gives a file's path, after downloading it if need be.
using DataFile = std::function<std::filesystem::path()>;

struct DataFiles {
  std::vector<DataFile> files;
  std::string note = {};  ///< Which files were chosen, if there was a choice.
};

/// The files of one part, in order. Of a data set with splits, they are those of the split that the user names; or of
/// its training split to calibrate, and of its test or validation split to evaluate. Where that leaves a choice
/// between configs or splits, it refuses with the candidates.
DataFiles data_files(const DataPart& part, DataUse use);

/// Whether `name` has the extension of a table or of text.
bool is_data_file_name(const std::string& name);

/// As people count: part-2 comes before part-10.
void sort_naturally(std::vector<std::string>& names);

}  // namespace vqround
