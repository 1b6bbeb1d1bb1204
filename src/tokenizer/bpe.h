#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <unordered_map>
#include <unordered_set>
#include <utility>
#include <vector>

#include "tokenizer/vocabulary.h"

namespace vqround {

/// A byte-pair encoding as files state it. All its text is valid UTF-8.
struct BpeModel {
  std::vector<std::string> tokens;                          ///< By id; empty where an id is left out.
  std::vector<std::pair<std::string, std::string>> merges;  ///< The first to apply comes first.
  /// If not empty, each merge's rank in place of its position. Unlike positions, ranks may tie.
  std::vector<int32_t> merge_ranks;
  std::string unk_token;       ///< Stands for a character without a token. If empty, such characters are dropped.
  bool fuse_unk = false;       ///< One `unk_token` stands for a whole run of them.
  bool byte_fallback = false;  ///< Such a character is spelled in byte tokens where there are any.
  bool ignore_merges = false;  ///< A word that is itself a token is taken whole.
};

/// The two tokens of a merge that is written "left right". Refuses any other form.
std::pair<std::string, std::string> split_merge(std::string_view merge);

/// Encodes words by merging their characters, lowest rank first and leftmost among equals.
class Bpe {
 public:
  /// Refuses a merge or an unknown token that is not in the vocabulary.
  explicit Bpe(BpeModel model);
  Bpe(const Bpe&) = delete;
  Bpe& operator=(const Bpe&) = delete;

  /// Appends the ids of `word`, which may be of any length.
  void encode(std::string_view word, Tokens& ids) const;

  std::optional<int32_t> find(std::string_view token) const;
  const BpeModel& model() const { return model_; }
  const std::vector<Merge>& merges() const { return merges_; }

 private:
  class Run;

  void append_characters(std::string_view word, Tokens& ids) const;
  /// The index in `merges_` of the merge of two tokens, or -1.
  int32_t merge_of(int32_t left, int32_t right) const;
  int32_t rank(int32_t merge) const { return model_.merge_ranks.empty() ? merge : model_.merge_ranks[merge]; }
  /// False if no merge can ever join a token that ends as `left` does to one that starts as `right` does.
  bool may_join(int32_t left, int32_t right) const { return seams_.contains(seam(left, right)); }
  uint64_t seam(int32_t left, int32_t right) const;

  BpeModel model_;
  std::unordered_map<std::string_view, int32_t> ids_;  ///< Its keys point into `model_`.
  std::array<std::optional<int32_t>, 256> byte_ids_;
  std::optional<int32_t> unk_;
  std::vector<Merge> merges_;
  std::unordered_map<uint64_t, int32_t> merge_indices_;
  std::unordered_set<uint64_t> seams_;  ///< The pairs of characters that meet in some merge.
};

}  // namespace vqround
