#include "weights/safetensors.h"

#include <algorithm>
#include <array>
#include <nlohmann/json.hpp>
#include <set>

#include "base/errors.h"
#include "files/json.h"

namespace vqround {
namespace {

constexpr uint64_t header_limit = 100'000'000;
constexpr size_t length_size = sizeof(uint64_t);
constexpr std::string_view metadata_key = "__metadata__";

constexpr std::array<std::pair<std::string_view, DType>, 13> safetensors_types = {{
    {"F64", DType::f64},
    {"F32", DType::f32},
    {"F16", DType::f16},
    {"BF16", DType::bf16},
    {"I64", DType::i64},
    {"I32", DType::i32},
    {"I16", DType::i16},
    {"I8", DType::i8},
    {"U8", DType::u8},
    {"BOOL", DType::boolean},
    {"F8_E4M3", DType::f8_e4m3},
    {"U32", DType::u32},
    {"F8_E8M0", DType::u8},  // Exponents, which are read as the bytes that other writers store.
}};

struct HeaderEntry {
  std::string name;
  DType type = DType::f32;
  std::vector<int64_t> shape;
  uint64_t begin = 0;
  uint64_t end = 0;
};

[[noreturn]] void refuse_header(const FileImage& image, std::string_view cause) {
  refuse("{} is not a valid safetensors file: {}; copy or download it again", quote(image.file), cause);
}

[[noreturn]] void refuse_cut_off(const FileImage& image, uint64_t needed) {
  refuse("{} is cut off: it has {} bytes and needs at least {}; copy or download it again", quote(image.file),
         image.bytes.size(), needed);
}

std::span<const std::byte> header_bytes(const FileImage& image) {
  if (image.bytes.size() <= length_size) refuse_cut_off(image, length_size + 2);
  const uint64_t size = little_endian(image.bytes.first(length_size));
  if (as_text(image.bytes)[length_size] != '{') refuse_header(image, "it does not start with a header");
  if (size > header_limit) {
    refuse_header(image, strfmt("its header claims {} bytes, and the limit is {}", size, human_bytes(header_limit)));
  }
  if (length_size + size > image.bytes.size()) refuse_cut_off(image, length_size + size);
  return image.bytes.subspan(length_size, size);
}

/// `fields[key]`, if that is a list of integers in [0, 2^63).
std::optional<std::vector<int64_t>> size_list(const Json& fields, const char* key) {
  const auto list = fields.find(key);
  if (list == fields.end() || !list->is_array()) return std::nullopt;
  std::vector<int64_t> sizes;
  for (const Json& item : *list) {
    if (!item.is_number_unsigned() || item.get<int64_t>() < 0) return std::nullopt;
    sizes.push_back(item.get<int64_t>());
  }
  return sizes;
}

HeaderEntry parse_entry(const FileImage& image, const std::string& name, const Json& fields) {
  const auto shape = size_list(fields, "shape");
  const auto offsets = size_list(fields, "data_offsets");
  const auto dtype = fields.find("dtype");
  if (!shape || !offsets || offsets->size() != 2 || dtype == fields.end() || !dtype->is_string()) {
    refuse_header(image, strfmt("tensor {} lacks a proper dtype, shape or data_offsets", quote(name)));
  }
  const auto& type_name = dtype->get_ref<const std::string&>();
  const auto* known = std::ranges::find_if(safetensors_types, [&](const auto& row) { return row.first == type_name; });
  if (known == safetensors_types.end()) {
    refuse("{} stores tensor {} as {}, which is not supported; use a checkpoint in F32, F16 or BF16", quote(image.file),
           quote(name), quote(type_name));
  }
  HeaderEntry entry = {name, known->second, *shape, static_cast<uint64_t>(offsets->front()),
                       static_cast<uint64_t>(offsets->back())};
  if (entry.begin > entry.end || tensor_bytes(entry.type, entry.shape) != entry.end - entry.begin) {
    refuse_header(image, strfmt("the shape of tensor {} disagrees with its offsets", quote(name)));
  }
  return entry;
}

void check_tiling(const FileImage& image, std::vector<HeaderEntry>& entries, uint64_t data_start) {
  std::ranges::sort(entries, {}, [](const HeaderEntry& entry) { return std::pair(entry.begin, entry.end); });
  uint64_t end = 0;
  for (const HeaderEntry& entry : entries) {
    if (entry.begin != end) {
      refuse_header(image, strfmt("tensor {} overlaps another or follows a gap", quote(entry.name)));
    }
    end = entry.end;
  }
  if (data_start + end > image.bytes.size()) refuse_cut_off(image, data_start + end);
  if (data_start + end < image.bytes.size()) refuse_header(image, "it goes on after its last tensor");
}

uint64_t source_bytes(const TensorSource& source) {
  const std::optional<uint64_t> size = tensor_bytes(source.type, source.shape);
  if (!size) fail("tensor {} has an impossible shape", quote(source.name));
  return *size;
}

/// Padded with spaces, so that the data starts at a multiple of the widest element.
std::string header_for(const std::vector<TensorSource>& sources, const SafetensorsMetadata& metadata) {
  Json fields = {{"format", "pt"}};
  for (const auto& [key, value] : metadata) fields[key] = value;
  std::string header = strfmt(R"({{"{}":{})", metadata_key, json_line(fields));
  std::set<std::string_view> names = {metadata_key};
  uint64_t offset = 0;
  for (const TensorSource& source : sources) {
    if (!names.insert(source.name).second) fail("the tensor name {} is used twice", quote(source.name));
    const auto* type =
        std::ranges::find_if(safetensors_types, [&](const auto& row) { return row.second == source.type; });
    const uint64_t begin = std::exchange(offset, offset + source_bytes(source));
    header += strfmt(R"(,{}:{{"dtype":"{}","shape":{},"data_offsets":[{},{}]}})", json_line(source.name), type->first,
                     json_line(source.shape), begin, offset);
  }
  header += '}';
  header.resize((header.size() + 7) / 8 * 8, ' ');
  return header;
}

}  // namespace

StoredTensors read_safetensors(const std::filesystem::path& file) { return parse_safetensors(map_weights(file)); }

StoredTensors parse_safetensors(const FileImage& image) {
  const std::span<const std::byte> text = header_bytes(image);
  const Json header = parse_json(as_text(text), "the header of " + quote(image.file));
  std::vector<HeaderEntry> entries;
  for (const auto& [name, fields] : header.get_ref<const Json::object_t&>()) {
    if (name != metadata_key) entries.push_back(parse_entry(image, name, fields));
  }
  const uint64_t data_start = length_size + text.size();
  check_tiling(image, entries, data_start);

  StoredTensors tensors;
  for (HeaderEntry& entry : entries) {
    const auto bytes = image.bytes.subspan(data_start + entry.begin, entry.end - entry.begin);
    tensors.emplace(std::move(entry.name), tensor_in(image, bytes, entry.type, std::move(entry.shape)));
  }
  return tensors;
}

void write_safetensors(const std::filesystem::path& file, std::vector<TensorSource> sources,
                       const SafetensorsMetadata& metadata) {
  FileWriter output(file);
  write_safetensors(output, std::move(sources), metadata);
  output.close();
}

void write_safetensors(FileWriter& output, std::vector<TensorSource> sources, const SafetensorsMetadata& metadata) {
  std::ranges::sort(sources, [](const TensorSource& a, const TensorSource& b) {
    return element_size(a.type) != element_size(b.type) ? element_size(a.type) > element_size(b.type) : a.name < b.name;
  });
  const std::string header = header_for(sources, metadata);
  const uint64_t header_size = header.size();
  output.write(std::as_bytes(std::span(&header_size, 1)));
  output.write(header);
  for (const TensorSource& source : sources) {
    const uint64_t start = output.position();
    source.write(output);
    if (output.position() - start != source_bytes(source)) {
      fail("tensor {} was written with {} bytes, but its shape needs {}", quote(source.name), output.position() - start,
           source_bytes(source));
    }
  }
}

}  // namespace vqround
