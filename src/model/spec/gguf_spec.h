#pragma once

#include <map>

#include "model/spec/rope.h"
#include "weights/gguf.h"

namespace vqround {

/// What a family tells llama.cpp about a model, beside the places of its tensors.
struct GgufSpec {
  std::string architecture;
  GgufKeys keys;        ///< Without the architecture's name in front.
  GgufKeys draft_keys;  ///< Lists with an item for each block, as they are in a file that also has the draft head.
  /// The draft head has tensors whose names the model's own have too, so llama.cpp keeps it in a second file.
  bool has_draft_file = false;
  std::map<std::string, std::vector<float>> tensors;  ///< Those that follow from the config alone.
  /// llama.cpp's tokenizer that applies ranked merges to SentencePiece spelling, if the family is run with one.
  std::string merging_tokenizer;
  /// Why llama.cpp cannot run this model, as the end of a sentence that starts with its name. Empty if it can.
  std::string obstacle;
  /// What a user should know about the file. Empty if there is nothing.
  std::string remark;

  /// Adds a key, or replaces its value.
  void set(const std::string& key, GgufValue value);
  void set_size(const std::string& key, int64_t size) { set(key, static_cast<uint32_t>(size)); }
  void set_number(const std::string& key, double number) { set(key, static_cast<float>(number)); }

  /// Sets a list with one of `items` for each block, to which a draft head adds `of_draft`.
  template <class T>
  void set_list(const std::string& key, std::vector<T> items, T of_draft) {
    set(key, items);
    items.push_back(of_draft);
    draft_keys.emplace_back(key, std::move(items));
  }

  /// Keeps `cause` as the obstacle if it `holds` and is the first.
  void refuse_if(bool holds, std::string_view cause);

  /// Describes the rotary positions. `takes_divisors` says whether the architecture reads tensors that divide each
  /// pair's speed, which the types that llama.cpp lacks are written as.
  void set_rope(const Rope& rope, bool takes_divisors);

  /// For an architecture in which llama.cpp lets every token see all before it: ends the context at `window`, up to
  /// which that is the same model.
  void end_context_at(int64_t window);
};

/// What llama.cpp must divide each pair's speed by.
std::vector<float> rope_divisors(const std::vector<double>& slowdowns);

}  // namespace vqround
