#include "weights/gguf_reader.h"

#include <algorithm>
#include <bit>

#include "weights/ggml_types.h"
#include "weights/gguf_split.h"

namespace vqround {
namespace {

constexpr uint64_t gguf_header_limit = 256'000'000;
constexpr uint64_t gguf_tensor_limit = 100'000;
constexpr uint64_t gguf_rank_limit = 4;
constexpr int64_t gguf_weight_limit = int64_t{1} << 48;
constexpr int64_t gguf_alignment_limit = 1 << 20;

/// A tensor's entry in the header.
struct TensorRecord {
  std::string_view name;
  GgmlType type = GgmlType::f32;
  std::vector<int64_t> shape;
  uint64_t offset = 0;  ///< From the start of the data.
  uint64_t bytes = 0;
};

[[noreturn]] void refuse_record(const std::filesystem::path& file, std::string_view name, std::string_view fault) {
  refuse("{}: the tensor {} {}; copy or download the file again", quote(file), quote(name), fault);
}

void check_signature(ByteCursor& cursor) {
  if (!as_text(cursor.rest()).starts_with("GGUF")) {
    refuse("{} is not a GGUF file, as it does not start with those letters; copy or download it again",
           quote(cursor.file()));
  }
  cursor.take(4);
  const uint64_t version = cursor.number(4);
  if (version != 0 && version % 65'536 == 0) {
    refuse("{} is big-endian GGUF, which is not supported; use the little-endian file", quote(cursor.file()));
  }
  if (version != 2 && version != 3) {
    refuse("{} has GGUF version {}, and 2 and 3 are supported; convert the model again", quote(cursor.file()), version);
  }
}

TensorRecord read_record(ByteCursor& cursor) {
  TensorRecord record;
  record.name = read_gguf_text(cursor);
  const uint64_t rank = cursor.number(4);
  if (rank < 1 || rank > gguf_rank_limit) {
    refuse_record(cursor.file(), record.name, strfmt("has {} dimensions, not 1 to {}", rank, gguf_rank_limit));
  }
  int64_t weights = 1;
  for (uint64_t axis = 0; axis < rank; ++axis) {
    const uint64_t size = cursor.number(8);
    if (size == 0 || size > static_cast<uint64_t>(gguf_weight_limit / weights)) {
      refuse_record(cursor.file(), record.name, "is empty, or has more than 2^48 elements");
    }
    record.shape.insert(record.shape.begin(), static_cast<int64_t>(size));
    weights *= record.shape.front();
  }

  record.type = static_cast<GgmlType>(cursor.number(4));
  const std::optional<GgmlLayout> layout = ggml_layout(record.type);
  if (!layout) {
    refuse("{}: the tensor {} has ggml type {}, which is not supported; use a file of another type",
           quote(cursor.file()), quote(record.name), static_cast<uint32_t>(record.type));
  }
  if (record.shape.back() % layout->block_weights != 0) {
    refuse_record(cursor.file(), record.name,
                  strfmt("has rows of {}, which do not fill {}'s blocks of {}", record.shape.back(), layout->name,
                         layout->block_weights));
  }
  record.bytes = layout->bytes_for(weights);
  record.offset = cursor.number(8);
  return record;
}

uint64_t alignment_of(const GgufMetadata& keys) {
  constexpr std::string_view key = "general.alignment";
  const int64_t alignment = keys.integer(key).value_or(32);
  if (alignment < 8 || alignment > gguf_alignment_limit || !std::has_single_bit(static_cast<uint64_t>(alignment))) {
    keys.refuse_key(key, strfmt("a power of two from 8 to {}", gguf_alignment_limit));
  }
  return alignment;
}

/// Moves the tensors of `part`, which should be number `index` from 0 of `count`, into `whole`.
void add_part(GgufFile& whole, GgufFile part, int64_t index, int64_t count) {
  if (part.keys.integer(split_index_key) != index || part.keys.integer(split_count_key) != count) {
    refuse("{} is not part {} of {}, as its name says; download all parts again", quote(part.keys.file()), index + 1,
           count);
  }
  whole.tensors.merge(part.tensors);
  if (!part.tensors.empty()) refuse_record(part.keys.file(), part.tensors.begin()->first, "is in another part too");
  if (whole.tensors.size() > gguf_tensor_limit) {
    refuse("{} and the parts before it have more than {} tensors; download all parts again", quote(part.keys.file()),
           gguf_tensor_limit);
  }
  if (index == 0) whole.keys = std::move(part.keys);
}

}  // namespace

GgufFile parse_gguf(const FileImage& image) {
  const std::span<const std::byte> head = image.bytes.first(std::min<uint64_t>(image.bytes.size(), gguf_header_limit));
  ByteCursor cursor(head, image.file);
  check_signature(cursor);
  const uint64_t tensor_count = cursor.number(8);
  if (tensor_count > gguf_tensor_limit) {
    refuse("{} claims {} tensors, and the limit is {}; copy or download it again", quote(image.file), tensor_count,
           gguf_tensor_limit);
  }
  const uint64_t key_count = cursor.number(8);
  GgufFile file = {GgufMetadata(cursor, key_count, image.owner), {}};
  std::vector<TensorRecord> records;
  while (records.size() < tensor_count) records.push_back(read_record(cursor));

  const uint64_t alignment = alignment_of(file.keys);
  const uint64_t data_start = (head.size() - cursor.rest().size() + alignment - 1) / alignment * alignment;
  const std::span<const std::byte> data = image.bytes.subspan(std::min<uint64_t>(data_start, image.bytes.size()));
  std::ranges::sort(records, {}, &TensorRecord::offset);
  uint64_t end = 0;
  for (TensorRecord& record : records) {
    const auto check = [&](bool holds, std::string_view fault) {
      if (!holds) refuse_record(image.file, record.name, fault);
    };
    check(record.offset % alignment == 0, "is misaligned");
    check(record.offset >= end, "overlaps another");
    check(record.offset <= data.size() && record.bytes <= data.size() - record.offset, "is cut off");
    end = record.offset + record.bytes;
    GgufStored tensor = {record.type, std::move(record.shape), data.subspan(record.offset, record.bytes), image.owner};
    check(file.tensors.emplace(record.name, std::move(tensor)).second, "is listed twice");
  }
  return file;
}

GgufFile read_gguf(const std::filesystem::path& file) {
  GgufFile given = parse_gguf(map_weights(file));
  const int64_t count = given.keys.integer(split_count_key).value_or(1);
  if (count <= 1) return given;

  const std::vector<std::filesystem::path> parts = gguf_parts(file);
  if (std::ssize(parts) != count) {
    refuse("{} is one of {} parts, so its name must end like -00001-of-{:05}.gguf; give the parts their names back",
           quote(file), count, count);
  }
  GgufFile whole;
  for (int64_t index = 0; index < count; ++index) add_part(whole, parse_gguf(map_weights(parts[index])), index, count);
  if (whole.keys.integer(split_tensors_key) != std::ssize(whole.tensors)) {
    whole.keys.refuse_key(split_tensors_key, strfmt("{}, the number of tensors in all parts", whole.tensors.size()));
  }
  return whole;
}

}  // namespace vqround
