#pragma once

#include "model/load/checkpoint.h"

namespace vqround {

constexpr std::string_view ladder_chart_file = "kl-against-size.svg";

struct LadderCard {
  std::string text;
  std::string chart;  ///< Empty if no KL was measured.
};

/// The README.md of a ladder and its picture, from the records of its files, by their types. `repository` is the name
/// that the commands give it on the Hub.
LadderCard ladder_card(const Checkpoint& source, const Json& rungs, const std::string& repository, bool has_projector);

}  // namespace vqround
