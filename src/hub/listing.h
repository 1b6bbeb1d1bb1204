#pragma once

#include <filesystem>
#include <optional>
#include <string_view>

#include "hub/hub.h"

namespace vqround {

/// Reads the Hub's description of a repository. Nothing if `text` is not one. Leaves out names that would leave a
/// folder.
std::optional<HubListing> parse_listing(std::string_view text);

/// What parse_listing() reads as the same listing.
std::string listing_text(const HubListing& listing);

/// The listing of a snapshot in the cache, which may lack files of its commit.
HubListing list_snapshot(const std::filesystem::path& folder);

}  // namespace vqround
