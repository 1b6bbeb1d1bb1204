#include "hub/listing.h"

#include <nlohmann/json.hpp>

#include "files/json.h"
#include "hub/etag.h"
#include "vqround/error.h"
#include "weights/weights.h"

namespace vqround {

std::optional<HubListing> parse_listing(std::string_view text) try {
  const Json reply = parse_json(text, "the listing");
  HubListing listing = {reply.at("sha").get<std::string>(), {}};
  if (!is_commit(listing.commit)) return {};
  for (const Json& file : reply.at("siblings")) {
    const auto& name = file.at("rfilename").get_ref<const std::string&>();
    if (is_inner_path(name)) listing.files.push_back(name);
  }
  if (reply.contains("cardData") && reply["cardData"].is_object()) listing.card = json_line(reply["cardData"]);
  return listing;
} catch (const Json::exception&) {
  return {};
} catch (const InputError&) {
  return {};
}

std::string listing_text(const HubListing& listing) {
  Json files = Json::array();
  for (const std::string& name : listing.files) files.push_back({{"rfilename", name}});
  return json_line({{"sha", listing.commit}, {"siblings", files}, {"cardData", parse_json(listing.card, "the card")}});
}

HubListing list_snapshot(const std::filesystem::path& folder) {
  HubListing listing = {folder.filename(), {}};
  std::error_code absent;
  for (const auto& entry : std::filesystem::recursive_directory_iterator(folder, absent)) {
    if (entry.is_regular_file(absent)) listing.files.push_back(entry.path().lexically_relative(folder));
  }
  return listing;
}

}  // namespace vqround
