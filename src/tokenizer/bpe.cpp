#include "tokenizer/bpe.h"

#include <algorithm>
#include <functional>
#include <queue>
#include <span>

#include "base/errors.h"
#include "tokenizer/byte_spelling.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

/// Pairs compare as their keys do.
uint64_t pair_key(uint32_t first, uint32_t second) { return uint64_t{first} << 32 | second; }

}  // namespace

std::pair<std::string, std::string> split_merge(std::string_view merge) {
  const size_t space = merge.find(' ');
  if (space == std::string_view::npos || space != merge.rfind(' ')) {
    refuse("the merge {} is not two tokens with a space between; use the model's original file", quote(merge));
  }
  return {std::string(merge.substr(0, space)), std::string(merge.substr(space + 1))};
}

/// Merges a run of tokens in n log n time, with a linked list and a queue of the merges that it allows.
class Bpe::Run {
 public:
  explicit Run(const Bpe& bpe) : bpe_(bpe) {}

  void append_merged(std::span<const int32_t> tokens, Tokens& ids) {
    const auto size = static_cast<int32_t>(tokens.size());
    links_.resize(size);
    for (int32_t at = 0; at < size; ++at) links_[at] = {tokens[at], at - 1, at + 1 < size ? at + 1 : none, none};
    for (int32_t at = 0; at < size; ++at) offer(at);

    while (!queue_.empty()) {
      const auto rank = static_cast<int32_t>(queue_.top() >> 32);
      const auto at = static_cast<int32_t>(queue_.top());
      queue_.pop();
      // An earlier merge may have taken one of the pair.
      if (links_[at].merge != none && bpe_.rank(links_[at].merge) == rank) merge_with_next(at);
    }
    for (int32_t at = 0; at != none; at = links_[at].next) ids.push_back(links_[at].id);
  }

 private:
  static constexpr int32_t none = -1;

  struct Link {
    int32_t id;
    int32_t previous;
    int32_t next;
    int32_t merge;  ///< The one that joins this token to the next.
  };

  void offer(int32_t at) {
    Link& link = links_[at];
    link.merge = link.next == none ? none : bpe_.merge_of(link.id, links_[link.next].id);
    if (link.merge != none) queue_.push(pair_key(bpe_.rank(link.merge), at));
  }

  void merge_with_next(int32_t at) {
    Link& link = links_[at];
    Link& taken = links_[link.next];
    link.id = bpe_.merges_[link.merge].merged;
    link.next = taken.next;
    taken.merge = none;
    if (link.next != none) links_[link.next].previous = at;
    if (link.previous != none) offer(link.previous);
    offer(at);
  }

  const Bpe& bpe_;
  std::vector<Link> links_;
  std::priority_queue<uint64_t, std::vector<uint64_t>, std::greater<>> queue_;
};

Bpe::Bpe(BpeModel model) : model_(std::move(model)) {
  ids_.reserve(model_.tokens.size());
  for (int32_t id = 0; id < std::ssize(model_.tokens); ++id) {
    if (!model_.tokens[id].empty()) ids_.emplace(model_.tokens[id], id);
  }
  const auto id_of = [&](const std::string& token, std::string_view role) {
    const std::optional<int32_t> id = find(token);
    if (!id) refuse("{} {} is not in the vocabulary; use the model's original tokenizer files", role, quote(token));
    return *id;
  };

  if (!model_.unk_token.empty()) unk_ = id_of(model_.unk_token, "the unknown token");
  if (model_.byte_fallback) {
    for (int byte = 0; byte < 256; ++byte) byte_ids_[byte] = find(byte_token(byte));
  }
  merge_indices_.reserve(model_.merges.size());
  for (const auto& [left, right] : model_.merges) {
    const Merge merge{id_of(left, "a merge's part"), id_of(right, "a merge's part"),
                      id_of(left + right, "a merge's result")};
    merge_indices_[pair_key(merge.left, merge.right)] = static_cast<int32_t>(merges_.size());
    seams_.insert(seam(merge.left, merge.right));
    merges_.push_back(merge);
  }
}

std::optional<int32_t> Bpe::find(std::string_view token) const {
  const auto entry = ids_.find(token);
  return entry == ids_.end() ? std::nullopt : std::optional(entry->second);
}

int32_t Bpe::merge_of(int32_t left, int32_t right) const {
  const auto entry = merge_indices_.find(pair_key(left, right));
  return entry == merge_indices_.end() ? -1 : entry->second;
}

uint64_t Bpe::seam(int32_t left, int32_t right) const {
  return pair_key(last_character(model_.tokens[left]).code, first_character(model_.tokens[right]).code);
}

void Bpe::append_characters(std::string_view word, Tokens& ids) const {
  const auto byte_id = [&](char byte) { return byte_ids_[static_cast<unsigned char>(byte)]; };
  // As in the `tokenizers` library, the unknown token waits for the next character that has a token of its own.
  bool owes_unk = false;
  while (!word.empty()) {
    const std::string_view character = word.substr(0, first_character(word).size);
    word.remove_prefix(character.size());
    if (const std::optional<int32_t> id = find(character)) {
      if (std::exchange(owes_unk, false)) ids.push_back(*unk_);
      ids.push_back(*id);
    } else if (std::ranges::all_of(character, [&](char byte) { return byte_id(byte).has_value(); })) {
      for (const char byte : character) ids.push_back(*byte_id(byte));
    } else if (unk_) {
      if (std::exchange(owes_unk, true) && !model_.fuse_unk) ids.push_back(*unk_);
    }
  }
  if (owes_unk) ids.push_back(*unk_);
}

void Bpe::encode(std::string_view word, Tokens& ids) const {
  if (model_.ignore_merges) {
    if (const std::optional<int32_t> id = find(word)) return ids.push_back(*id);
  }
  Tokens characters;
  characters.reserve(word.size());
  append_characters(word, characters);

  // For Llama 2 a whole text is one word. Cutting it where no merge can cross keeps the queue short.
  Run run(*this);
  size_t begin = 0;
  for (size_t end = 1; end <= characters.size(); ++end) {
    if (end < characters.size() && may_join(characters[end - 1], characters[end])) continue;
    run.append_merged(std::span(characters).subspan(begin, end - begin), ids);
    begin = end;
  }
}

}  // namespace vqround
