#include "weights/torch_file.h"

#include <algorithm>
#include <cstring>

#include "weights/pickle.h"
#include "weights/state_dict.h"
#include "weights/zip.h"

namespace vqround {
namespace {

struct TorchContent {
  StateDict state;
  std::map<std::string, FileImage> storages;
};

[[noreturn]] void refuse_torch_file(const FileImage& image, std::string_view cause) {
  refuse("{} is not a valid PyTorch checkpoint: {}; copy or download it again", quote(image.file), cause);
}

[[noreturn]] void refuse_big_endian(const FileImage& image) {
  refuse("{} was saved in big-endian byte order; load it in PyTorch and save it again", quote(image.file));
}

/// The archive holds NAME/data.pkl, and NAME/data/KEY for each storage.
TorchContent read_zip_form(const FileImage& image) {
  const std::map<std::string_view, FileImage> members = zip_members(image);
  const std::string_view any_name = members.empty() ? "" : members.begin()->first;
  const std::string root(any_name.substr(0, any_name.find('/') + 1));
  const auto member = [&](const std::string& name) -> const FileImage& {
    const auto found = members.find(root + name);
    if (found == members.end()) refuse_torch_file(image, strfmt("it lacks {}", quote(name)));
    return found->second;
  };
  if (members.contains(root + "byteorder") && as_text(member("byteorder").bytes) != "little") refuse_big_endian(image);

  ByteCursor pickle(member("data.pkl").bytes, image.file);
  TorchContent content = {read_state_dict(pickle), {}};
  for (const auto& [key, type] : content.state.storages) content.storages.emplace(key, member("data/" + key));
  return content;
}

Pickle read_plain_pickle(ByteCursor& input) {
  return read_pickle(input, [](std::string_view /*name*/) { return false; });
}

/// Five pickles (a magic number, a version, facts about the machine, the state dict, the storages' keys), and then
/// for each key the number of elements and their bytes.
TorchContent read_older_form(const FileImage& image) {
  constexpr std::string_view magic_number = "\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19";
  if (as_text(image.bytes).substr(0, 32).find(magic_number) == std::string_view::npos) {
    refuse_torch_file(image, "it does not start as torch.save starts a file");
  }
  ByteCursor input(image.bytes, image.file);
  read_plain_pickle(input);
  read_plain_pickle(input);
  read_plain_pickle(input);  // This form is little-endian whatever the machine was.

  TorchContent content = {read_state_dict(input), {}};
  const Pickle keys = read_plain_pickle(input);
  if (keys.root->items.size() != content.state.storages.size()) refuse_torch_file(image, "it lists other storages");
  for (const PickleValue* key : keys.root->items) {
    const auto known = content.state.storages.find(std::string(key->text));
    if (known == content.state.storages.end() || content.storages.contains(known->first)) {
      refuse_torch_file(image, "it lists other storages");
    }
    const std::vector<int64_t> elements = {static_cast<int64_t>(input.number(8))};
    FileImage storage = image;
    storage.bytes = input.take(tensor_bytes(known->second, elements).value_or(UINT64_MAX));
    content.storages.emplace(known->first, std::move(storage));
  }
  return content;
}

/// The bytes from the first element of `view`, which is not empty, to its last; nothing if `storage` lacks some.
std::optional<std::span<const std::byte>> reach_of(const TensorView& view, std::span<const std::byte> storage) {
  const size_t width = element_size(view.type);
  int64_t last = view.offset;
  for (size_t axis = 0; axis < view.shape.size(); ++axis) {
    int64_t length = 0;
    if (__builtin_mul_overflow(view.shape[axis] - 1, view.strides[axis], &length) ||
        __builtin_add_overflow(last, length, &last)) {
      return std::nullopt;
    }
  }
  if (static_cast<uint64_t>(last) >= storage.size() / width) return std::nullopt;
  return storage.subspan(view.offset * width, (last - view.offset + 1) * width);
}

bool is_row_major(const TensorView& view) {
  int64_t stride = 1;
  for (size_t axis = view.shape.size(); axis-- > 0; stride *= view.shape[axis]) {
    if (view.shape[axis] != 1 && view.strides[axis] != stride) return false;
  }
  return true;
}

/// Copies the block of `view` that starts at `from` and spans the axes from `axis` on. Returns the end of the copy.
std::byte* gather(const TensorView& view, size_t axis, const std::byte* from, std::byte* to) {
  const size_t width = element_size(view.type);
  if (axis == view.shape.size()) return static_cast<std::byte*>(std::memcpy(to, from, width)) + width;
  for (int64_t i = 0; i < view.shape[axis]; ++i) to = gather(view, axis + 1, from + i * view.strides[axis] * width, to);
  return to;
}

/// `view` has `size` bytes, and lies within `reach`, a part of `storage`.
StoredTensor lay_out(const TensorView& view, uint64_t size, std::span<const std::byte> reach,
                     const FileImage& storage) {
  if (is_row_major(view)) return tensor_in(storage, reach, view.type, view.shape);
  const auto copy = allocate_copy(storage, size);
  gather(view, 0, reach.data(), copy->data());
  if (storage.mapping != nullptr) storage.mapping->evict(reach);
  return {view.type, view.shape, *copy, copy, storage.file};
}

}  // namespace

StoredTensors read_torch_file(const std::filesystem::path& file) { return parse_torch_file(map_weights(file)); }

StoredTensors parse_torch_file(const FileImage& image) {
  const TorchContent content = as_text(image.bytes).starts_with("PK") ? read_zip_form(image) : read_older_form(image);
  StoredTensors tensors;
  std::map<TensorView, const StoredTensor*> seen;
  uint64_t room = copy_limit(image);
  for (const auto& [name, view] : content.state.tensors) {
    StoredTensor& tensor = tensors[name];
    const auto [first, is_new] = seen.emplace(view, &tensor);
    if (!is_new) {
      tensor = *first->second;
      continue;
    }
    const std::optional<uint64_t> size = tensor_bytes(view.type, view.shape);
    if (size == 0U) {
      tensor = {view.type, view.shape, {}, nullptr, image.file};
      continue;
    }
    const FileImage& storage = content.storages.at(view.storage);
    const auto reach = size ? reach_of(view, storage.bytes) : std::nullopt;
    if (!reach) refuse_torch_file(image, strfmt("tensor {} reaches past its storage", quote(name)));
    if (*size > room) {
      refuse("{} repeats its data so that tensor {} goes past the limit of {}; use a safetensors checkpoint",
             quote(image.file), quote(name), human_bytes(copy_limit(image)));
    }
    room -= *size;
    tensor = lay_out(view, *size, *reach, storage);
  }
  return tensors;
}

}  // namespace vqround
