#include "weights/zip.h"

#include <zlib.h>

#include <algorithm>

#include "weights/byte_cursor.h"

namespace vqround {
namespace {

constexpr std::string_view member_signature = "PK\1\2";
constexpr std::string_view local_signature = "PK\3\4";
constexpr std::string_view end_signature = "PK\5\6";
constexpr std::string_view end64_signature = "PK\6\6";
constexpr std::string_view locator_signature = "PK\6\7";
constexpr uint64_t zip_member_limit = 1'000'000;

struct ZipDirectory {
  uint64_t members = 0;
  uint64_t offset = 0;
};

struct ZipMember {
  std::string_view name;
  bool deflated = false;
  uint64_t size = 0;
  uint64_t packed_size = 0;
  uint64_t offset = 0;
};

[[noreturn]] void refuse_archive(const std::filesystem::path& file) {
  refuse("{} is a ZIP archive that is cut off or damaged; copy or download it again", quote(file));
}

ByteCursor cursor_at(const FileImage& archive, uint64_t offset) {
  ByteCursor cursor(archive.bytes, archive.file);
  cursor.take(offset);
  return cursor;
}

void expect_signature(ByteCursor& record, std::string_view signature) {
  if (record.text(signature.size()) != signature) refuse_archive(record.file());
}

ZipDirectory find_directory(const FileImage& archive) {
  constexpr size_t longest_tail = 22 + 0xffff;  // The end record and its comment.
  constexpr size_t locator_size = 20;
  const std::string_view text = as_text(archive.bytes);
  const size_t tail = text.size() - std::min(text.size(), longest_tail);
  const size_t found = text.substr(tail).rfind(end_signature);
  if (found == std::string_view::npos) refuse_archive(archive.file);
  const size_t end = tail + found;

  if (end >= locator_size && text.substr(end - locator_size).starts_with(locator_signature)) {
    ByteCursor record = cursor_at(archive, cursor_at(archive, end - locator_size + 8).number(8));
    expect_signature(record, end64_signature);
    record.take(28);  // Record size, versions and disks.
    const uint64_t members = record.number(8);
    record.take(8);  // Directory size.
    return {members, record.number(8)};
  }
  ByteCursor record = cursor_at(archive, end);
  record.take(10);  // Signature and disks.
  const uint64_t members = record.number(2);
  record.take(4);  // Directory size.
  const uint64_t offset = record.number(4);
  record.take(record.number(2));  // Comment.
  return {members, offset};
}

/// The numbers that did not fit in 32 bits follow in an extra field.
void read_wide_numbers(ByteCursor extras, ZipMember& member) {
  constexpr uint64_t zip64_field = 1;
  while (extras.rest().size() >= 4) {
    const uint64_t id = extras.number(2);
    ByteCursor field(extras.take(extras.number(2)), extras.file());
    if (id != zip64_field) continue;
    for (uint64_t* number : {&member.size, &member.packed_size, &member.offset}) {
      if (*number == 0xffffffff) *number = field.number(8);
    }
  }
}

ZipMember read_member(ByteCursor& directory) {
  ZipMember member;
  expect_signature(directory, member_signature);
  directory.take(4);  // Versions.
  const bool encrypted = (directory.number(2) & 1) != 0;
  const uint64_t method = directory.number(2);
  if (encrypted || (method != 0 && method != Z_DEFLATED)) {
    refuse("{} is encrypted or packed in a way that PyTorch does not read; use the file that torch.save wrote",
           quote(directory.file()));
  }
  member.deflated = method == Z_DEFLATED;
  directory.take(8);  // Time and checksum.
  member.packed_size = directory.number(4);
  member.size = directory.number(4);
  const uint64_t name_size = directory.number(2);
  const uint64_t extras_size = directory.number(2);
  const uint64_t comment_size = directory.number(2);
  directory.take(8);  // Disk and attributes.
  member.offset = directory.number(4);
  member.name = directory.text(name_size);
  read_wide_numbers({directory.take(extras_size), directory.file()}, member);
  directory.take(comment_size);
  return member;
}

std::span<const std::byte> packed_bytes(const FileImage& archive, const ZipMember& member) {
  ByteCursor local = cursor_at(archive, member.offset);
  expect_signature(local, local_signature);
  local.take(22);  // What the directory has already told.
  const uint64_t name_size = local.number(2);
  local.take(name_size + local.number(2));
  return local.take(member.packed_size);
}

FileImage inflate_member(const FileImage& archive, std::span<const std::byte> packed, uint64_t size) {
  constexpr uint64_t step = uint64_t{1} << 30;  // zlib counts in 32 bits.
  const auto unpacked = allocate_copy(archive, size);
  z_stream stream = {};
  if (inflateInit2(&stream, -MAX_WBITS) != Z_OK) throw std::bad_alloc();
  stream.next_in = reinterpret_cast<const Bytef*>(packed.data());
  stream.next_out = reinterpret_cast<Bytef*>(unpacked->data());
  int status = size == 0 ? Z_STREAM_END : Z_OK;
  while (status == Z_OK) {
    stream.avail_in = std::min(step, packed.size() - stream.total_in);
    stream.avail_out = std::min(step, size - stream.total_out);
    status = inflate(&stream, Z_NO_FLUSH);
  }
  inflateEnd(&stream);
  if (status != Z_STREAM_END || stream.total_out != size) refuse_archive(archive.file);
  return {archive.file, *unpacked, unpacked};
}

}  // namespace

std::map<std::string_view, FileImage> zip_members(const FileImage& archive) {
  const ZipDirectory directory = find_directory(archive);
  if (directory.members > zip_member_limit) refuse_archive(archive.file);
  ByteCursor records = cursor_at(archive, directory.offset);
  uint64_t room = copy_limit(archive);
  uint64_t unclaimed = archive.bytes.size();  // Members that overlap would let a small file take long to unpack.
  std::map<std::string_view, FileImage> members;
  for (uint64_t i = 0; i < directory.members; ++i) {
    const ZipMember member = read_member(records);
    if (member.packed_size > unclaimed) refuse_archive(archive.file);
    unclaimed -= member.packed_size;
    FileImage image = archive;
    image.bytes = packed_bytes(archive, member);
    if (member.deflated) {
      if (member.size > room) {
        refuse("{} unpacks to more than the limit of {}; use the file that torch.save wrote", quote(archive.file),
               human_bytes(copy_limit(archive)));
      }
      room -= member.size;
      image = inflate_member(archive, image.bytes, member.size);
    }
    members.insert_or_assign(member.name, std::move(image));
  }
  return members;
}

}  // namespace vqround
