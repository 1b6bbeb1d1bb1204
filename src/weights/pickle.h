#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "weights/byte_cursor.h"

namespace vqround {

/// One Python object. A call is only recorded: nothing in a pickle is ever run.
struct PickleValue {
  enum class Kind {
    other,       ///< A float, or an integer that needs more than 64 bits.
    none,        ///< None.
    integer,     ///< `number`; also a bool.
    text,        ///< `text`.
    sequence,    ///< A tuple or list of `items`.
    dict,        ///< A dict or OrderedDict: `items` holds key, value, key, value...
    global,      ///< The class or function named `text`, such as "torch.FloatStorage".
    call,        ///< The global `items[0]` applied to the sequence `items[1]`.
    persistent,  ///< An object stored outside the pickle, which `items[0]` identifies.
  };

  Kind kind = Kind::other;
  int64_t number = 0;
  std::string_view text = {};
  std::vector<const PickleValue*> items = {};
};

/// Values may be shared and may form cycles, so walk them to a fixed depth only.
/// Their text points into the parsed bytes, or into `global_names`.
struct Pickle {
  const PickleValue* root = nullptr;
  std::deque<PickleValue> values;
  std::deque<std::string> global_names;

  Pickle() = default;
  Pickle(Pickle&&) = default;  // NOLINT(performance-noexcept-move-constructor): a deque's move allocates.
};

/// Bounds time and memory, the memo's included. A tensor takes about 35 operations.
constexpr size_t pickle_operation_limit = 4'000'000;
constexpr size_t pickle_depth_limit = 100;

/// Reads one pickle of protocol 2 to 5 and leaves `input` after it. Refuses operations that a state dict does not
/// need, and any global but collections.OrderedDict that `is_allowed` turns down.
Pickle read_pickle(ByteCursor& input, const std::function<bool(std::string_view)>& is_allowed);

}  // namespace vqround
