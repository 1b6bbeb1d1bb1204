#include "weights/state_dict.h"

#include <array>
#include <optional>

#include "weights/pickle.h"

namespace vqround {
namespace {

constexpr size_t longest_key = 1000;

std::optional<DType> storage_type(std::string_view name) {
  constexpr std::array<std::pair<std::string_view, DType>, 10> classes = {{
      {"torch.DoubleStorage", DType::f64},
      {"torch.FloatStorage", DType::f32},
      {"torch.HalfStorage", DType::f16},
      {"torch.BFloat16Storage", DType::bf16},
      {"torch.LongStorage", DType::i64},
      {"torch.IntStorage", DType::i32},
      {"torch.ShortStorage", DType::i16},
      {"torch.CharStorage", DType::i8},
      {"torch.ByteStorage", DType::u8},
      {"torch.BoolStorage", DType::boolean},
  }};
  for (const auto& [known, type] : classes) {
    if (name == known) return type;
  }
  return std::nullopt;
}

/// These take (storage, offset, shape, strides) and then perhaps (requires_grad, hooks, flags).
bool rebuilds_tensor(std::string_view name) {
  return name == "torch._utils._rebuild_tensor" || name == "torch._utils._rebuild_tensor_v2";
}

/// These take a tensor first.
bool rebuilds_parameter(std::string_view name) {
  return name == "torch._utils._rebuild_parameter" || name == "torch._utils._rebuild_parameter_with_state";
}

bool belongs_in_state_dict(std::string_view name) {
  return rebuilds_tensor(name) || rebuilds_parameter(name) || storage_type(name).has_value();
}

/// Reads the values of a pickle as parts of a state dict, and refuses those of another form.
class StateDictReader {
 public:
  explicit StateDictReader(const std::filesystem::path& file) : file_(file) {}

  StateDict read(const Pickle& pickle) {
    StateDict state;
    const Items& entries = as(Kind::dict, pickle.root).items;
    if (entries.size() / 2 > state_dict_tensor_limit) {
      refuse("{} holds more than the limit of {} tensors; split it into shards", quote(file_), state_dict_tensor_limit);
    }
    for (size_t i = 0; i < entries.size(); i += 2) {
      entry_ = key(entries[i]);
      TensorView view = tensor(entries[i + 1]);
      state.storages.emplace(view.storage, view.type);
      state.tensors.insert_or_assign(entry_, std::move(view));
    }
    return state;
  }

 private:
  using Kind = PickleValue::Kind;
  using Items = std::vector<const PickleValue*>;

  TensorView tensor(const PickleValue* value) const {
    if (rebuilds_parameter(function(value))) value = arguments(value, 1)[0];
    require(rebuilds_tensor(function(value)));
    const Items& parts = arguments(value, 4);
    // The flags would mark the values as negated or conjugated.
    require(parts.size() < 7 || parts[6]->items.empty());

    // A storage is ("storage", class, key, device, size), and in the older format then a window, or None.
    const Items& id = as(Kind::sequence, as(Kind::persistent, parts[0]).items[0]).items;
    require(id.size() == 5 || (id.size() == 6 && id[5]->kind == Kind::none));
    const std::optional<DType> type = storage_type(as(Kind::global, id[1]).text);
    require(type.has_value());

    TensorView view = {key(id[2]), *type, count(parts[1]), counts(parts[2]), counts(parts[3])};
    require(view.shape.size() == view.strides.size());
    return view;
  }

  std::string_view function(const PickleValue* call) const { return as(Kind::call, call).items[0]->text; }

  const Items& arguments(const PickleValue* call, size_t least) const {
    const Items& items = call->items[1]->items;
    require(items.size() >= least);
    return items;
  }

  std::string key(const PickleValue* value) const {
    require(as(Kind::text, value).text.size() <= longest_key);
    return std::string(value->text);
  }

  int64_t count(const PickleValue* value) const {
    require(as(Kind::integer, value).number >= 0);
    return value->number;
  }

  std::vector<int64_t> counts(const PickleValue* value) const {
    require(as(Kind::sequence, value).items.size() <= rank_limit);
    std::vector<int64_t> numbers;
    numbers.reserve(value->items.size());
    for (const PickleValue* item : value->items) numbers.push_back(count(item));
    return numbers;
  }

  const PickleValue& as(Kind kind, const PickleValue* value) const {
    require(value->kind == kind);
    return *value;
  }

  void require(bool condition) const {
    if (condition) return;
    refuse("{} is not a flat dict of plain tensors{}; save model.state_dict(), or use a safetensors checkpoint",
           quote(file_), entry_.empty() ? "" : strfmt(" (at {})", quote(entry_)));
  }

  const std::filesystem::path& file_;
  std::string entry_;
};

}  // namespace

StateDict read_state_dict(ByteCursor& input) {
  return StateDictReader(input.file()).read(read_pickle(input, belongs_in_state_dict));
}

}  // namespace vqround
