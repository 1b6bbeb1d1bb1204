// The input is the Hub's description of a data set.

#include "hub/listing.h"

#include <algorithm>
#include <cstdlib>
#include <nlohmann/json.hpp>

#include "corpus/splits.h"
#include "vqround/error.h"

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer chooses the name.
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace vqround;
  const std::optional<HubListing> listing = parse_listing({reinterpret_cast<const char*>(data), size});
  if (!listing) return 0;
  for (const std::vector<std::string>& choices : {std::vector<std::string>{}, {"a"}, {"a", "test"}}) {
    try {
      const auto configs = find_configs(listing->files, parse_json(listing->card, "the card"));
      const DataSplit split = choose_split(configs, {.name = "a/b", .choices = choices}, DataUse::calibration);
      for (const std::string& file : split.files) {
        if (std::ranges::count(listing->files, file) == 0 || file.starts_with('/') || file.starts_with("../"))
          std::abort();
      }
    } catch (const InputError&) {  // NOLINT(bugprone-empty-catch): a refusal is a right outcome.
    }
  }
  return 0;
}
