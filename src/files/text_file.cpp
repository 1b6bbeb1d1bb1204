#include "files/text_file.h"

#include <zlib.h>

#include <array>
#include <optional>

#include "base/errors.h"
#include "base/interrupt.h"
#include "files/file.h"
#include "files/text_decoder.h"

namespace vqround {
namespace {

/// Refuses archives by name, which says more than the invalid UTF-8 in them would.
void check_not_archive(std::string_view start, const std::filesystem::path& file) {
  constexpr std::array<std::pair<std::string_view, std::string_view>, 4> signatures = {
      {{"\x28\xb5\x2f\xfd", "zstd"}, {"\xfd\x37zXZ", "xz"}, {"BZh91AY&SY", "bzip2"}, {"PK\x03\x04", "zip"}}};
  for (const auto& [signature, format] : signatures) {
    if (start.starts_with(signature)) {
      refuse("{} is compressed with {}; unpack it first, or compress it with gzip", quote(file), format);
    }
  }
}

}  // namespace

/// zlib's gz functions pass plain data through, and join the members of a gzip file.
class TextReader::Stream {
 public:
  explicit Stream(std::filesystem::path file) : file_(std::move(file)) {
    Descriptor input = open_input(file_);
    input_.reset(gzdopen(input.get(), "rb"));
    if (!input_) throw std::bad_alloc();
    input.release();
  }

  const std::filesystem::path& file() const { return file_; }

  /// Appends the next piece of text, which may be empty; false at the end.
  bool append_to(std::string& text) {
    const std::string_view bytes = read_block();
    if (!decoder_) {
      check_not_lfs_pointer(bytes, file_);
      check_not_archive(bytes, file_);
      decoder_.emplace(bytes, quote(file_));
    }
    decoder_->decode(bytes, text);
    if (bytes.empty()) decoder_->finish();
    return !bytes.empty();
  }

 private:
  std::string_view read_block() {
    const int count = gzread(input_.get(), block_.data(), block_.size());
    check_interrupt();
    int status = Z_OK;
    gzerror(input_.get(), &status);
    if (status == Z_ERRNO) fail("cannot read {}: {}", quote(file_), system_cause());
    if (status == Z_BUF_ERROR) refuse("{} is a gzip file that was cut off; copy or download it again", quote(file_));
    if (status != Z_OK) refuse("{} is a damaged gzip file; copy or download it again", quote(file_));
    return {block_.data(), static_cast<size_t>(count)};
  }

  std::filesystem::path file_;
  std::unique_ptr<gzFile_s, int (*)(gzFile)> input_{nullptr, gzclose};
  std::array<char, size_t{1} << 16> block_ = {};
  std::optional<TextDecoder> decoder_;
};

TextReader::TextReader(const std::filesystem::path& file) : stream_(std::make_unique<Stream>(file)) {}
TextReader::~TextReader() = default;
TextReader::TextReader(TextReader&&) noexcept = default;
TextReader& TextReader::operator=(TextReader&&) noexcept = default;

bool TextReader::fill() {
  while (used_ == text_.size()) {
    text_.clear();
    used_ = 0;
    if (!stream_->append_to(text_)) return false;
  }
  return true;
}

bool TextReader::read(std::string& chunk) {
  chunk.clear();
  if (!fill()) return false;
  chunk.append(text_, used_);
  used_ = text_.size();
  return true;
}

bool TextReader::read_line(std::string& line) {
  line.clear();
  while (fill()) {
    const size_t end = std::min(text_.find('\n', used_), text_.size());
    if (line.size() + end - used_ > longest_line) {
      refuse("{} has a line longer than the limit of {}; break it into shorter lines", quote(stream_->file()),
             human_bytes(longest_line));
    }
    line.append(text_, used_, end - used_);
    used_ = std::min(end + 1, text_.size());
    if (end < text_.size()) return true;
  }
  return !line.empty();
}

std::string read_text(const std::filesystem::path& file, size_t limit) {
  TextReader reader(file);
  std::string text;
  for (std::string chunk; reader.read(chunk); text += chunk) {
    if (chunk.size() > limit - text.size()) {
      refuse("{} holds more text than the limit of {}; use a smaller file", quote(file), human_bytes(limit));
    }
  }
  return text;
}

}  // namespace vqround
