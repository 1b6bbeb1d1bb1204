#include "weights/pickle.h"

#include <map>

namespace vqround {
namespace {

/// The names are those of Python's pickle module.
enum class Opcode : uint8_t {
  mark = '(',
  empty_tuple = ')',
  stop = '.',
  binfloat = 'G',
  binint = 'J',
  binint1 = 'K',
  binint2 = 'M',
  none = 'N',
  binpersid = 'Q',
  reduce = 'R',
  binstring = 'T',
  short_binstring = 'U',
  binunicode = 'X',
  empty_list = ']',
  append = 'a',
  build = 'b',
  global = 'c',
  appends = 'e',
  binget = 'h',
  long_binget = 'j',
  binput = 'q',
  long_binput = 'r',
  setitem = 's',
  tuple = 't',
  setitems = 'u',
  empty_dict = '}',
  proto = 0x80,
  tuple1 = 0x85,
  tuple2 = 0x86,
  tuple3 = 0x87,
  newtrue = 0x88,
  newfalse = 0x89,
  long1 = 0x8a,
  short_binunicode = 0x8c,
  stack_global = 0x93,
  memoize = 0x94,
  frame = 0x95,
};

constexpr std::string_view ordered_dict = "collections.OrderedDict";

/// Pickle's stack machine.
class Unpickler {
 public:
  Unpickler(ByteCursor& input, const std::function<bool(std::string_view)>& is_allowed)
      : input_(input), is_allowed_(is_allowed) {}

  Pickle run() && {
    for (Opcode opcode = next_opcode(); opcode != Opcode::stop; opcode = next_opcode()) execute(opcode);
    pickle_.root = &top();
    return std::move(pickle_);
  }

 private:
  using Kind = PickleValue::Kind;
  using Items = std::vector<const PickleValue*>;

  void execute(Opcode opcode) {
    // clang-format off
    switch (opcode) {
      case Opcode::proto:            input_.take(1); break;
      case Opcode::frame:            input_.take(8); break;
      case Opcode::mark:             mark(); break;

      case Opcode::none:             push({Kind::none}); break;
      case Opcode::newfalse:         push({Kind::integer, 0}); break;
      case Opcode::newtrue:          push({Kind::integer, 1}); break;
      case Opcode::binint1:          push({Kind::integer, static_cast<int64_t>(input_.number(1))}); break;
      case Opcode::binint2:          push({Kind::integer, static_cast<int64_t>(input_.number(2))}); break;
      case Opcode::binint:           push_signed(input_.take(4)); break;
      case Opcode::long1:            push_signed(input_.take(input_.number(1))); break;
      case Opcode::binfloat:         input_.take(8); push({Kind::other}); break;
      case Opcode::short_binstring:
      case Opcode::short_binunicode: push({Kind::text, 0, input_.text(input_.number(1))}); break;
      case Opcode::binstring:
      case Opcode::binunicode:       push({Kind::text, 0, input_.text(input_.number(4))}); break;

      case Opcode::empty_list:
      case Opcode::empty_tuple:      push({Kind::sequence}); break;
      case Opcode::tuple1:           push({Kind::sequence, 0, {}, pop(1)}); break;
      case Opcode::tuple2:           push({Kind::sequence, 0, {}, pop(2)}); break;
      case Opcode::tuple3:           push({Kind::sequence, 0, {}, pop(3)}); break;
      case Opcode::tuple:            push({Kind::sequence, 0, {}, pop_to_mark()}); break;
      case Opcode::append:           extend(Kind::sequence, pop(1)); break;
      case Opcode::appends:          extend(Kind::sequence, pop_to_mark()); break;
      case Opcode::empty_dict:       push({Kind::dict}); break;
      case Opcode::setitem:          extend(Kind::dict, pop(2)); break;
      case Opcode::setitems:         extend(Kind::dict, pop_to_mark()); break;

      case Opcode::binput:           remember(input_.number(1)); break;
      case Opcode::long_binput:      remember(input_.number(4)); break;
      case Opcode::memoize:          remember(memo_.size()); break;
      case Opcode::binget:           recall(input_.number(1)); break;
      case Opcode::long_binget:      recall(input_.number(4)); break;

      case Opcode::global:           push_global_from_lines(); break;
      case Opcode::stack_global:     push_global_from_stack(); break;
      case Opcode::binpersid:        push({Kind::persistent, 0, {}, pop(1)}); break;
      case Opcode::reduce:           reduce(); break;
      case Opcode::build:            drop_attributes(); break;
      default:                       refuse_content(strfmt("the pickle operation {:#04x}", static_cast<int>(opcode)));
    }
    // clang-format on
  }

  Opcode next_opcode() {
    spend(1);
    return static_cast<Opcode>(input_.number(1));
  }

  void spend(size_t operations) {
    operations_ += operations;
    if (operations_ > pickle_operation_limit) {
      refuse_content(strfmt("more than {} pickle operations", pickle_operation_limit));
    }
  }

  void push(PickleValue value) { stack_.push_back(&pickle_.values.emplace_back(std::move(value))); }

  void push_signed(std::span<const std::byte> bytes) {
    if (bytes.size() > sizeof(int64_t)) return push({Kind::other});
    const size_t unused_bits = bytes.empty() ? 0 : 64 - 8 * bytes.size();
    push({Kind::integer, static_cast<int64_t>(little_endian(bytes) << unused_bits) >> unused_bits});
  }

  /// How many values lie above the last mark.
  size_t height() const { return stack_.size() - (marks_.empty() ? 0 : marks_.back()); }

  PickleValue& top() {
    require(height() > 0);
    return *stack_.back();
  }

  Items pop(size_t count) {
    require(height() >= count);
    Items items(stack_.end() - count, stack_.end());
    stack_.resize(stack_.size() - count);
    return items;
  }

  void mark() {
    if (marks_.size() == pickle_depth_limit) refuse_content(strfmt("more than {} nested levels", pickle_depth_limit));
    marks_.push_back(stack_.size());
  }

  Items pop_to_mark() {
    require(!marks_.empty());
    Items items = pop(height());
    marks_.pop_back();
    return items;
  }

  void extend(Kind kind, const Items& items) {
    require(top().kind == kind && (kind != Kind::dict || items.size() % 2 == 0));
    top().items.insert(top().items.end(), items.begin(), items.end());
  }

  void remember(uint64_t slot) { memo_[slot] = &top(); }

  void recall(uint64_t slot) {
    require(memo_.contains(slot));
    stack_.push_back(memo_[slot]);
  }

  std::string_view line() {
    const std::string_view text = input_.text(as_text(input_.rest()).find('\n'));
    input_.take(1);
    return text;
  }

  void push_global_from_lines() {
    const std::string_view module = line();
    push_global(module, line());
  }

  void push_global_from_stack() {
    const Items parts = pop(2);
    require(parts[0]->kind == Kind::text && parts[1]->kind == Kind::text);
    push_global(parts[0]->text, parts[1]->text);
  }

  void push_global(std::string_view module, std::string_view name) {
    const std::string& full_name = pickle_.global_names.emplace_back(strfmt("{:.200}.{:.200}", module, name));
    if (full_name != ordered_dict && !is_allowed_(full_name)) refuse_content(quote(full_name));
    push({Kind::global, 0, full_name});
  }

  void reduce() {
    Items call = pop(2);
    require(call[0]->kind == Kind::global && call[1]->kind == Kind::sequence);
    if (call[0]->text != ordered_dict) return push({Kind::call, 0, {}, std::move(call)});
    push({Kind::dict});
    if (call[1]->items.empty()) return;
    // Python 2 passes the entries as a list of pairs.
    for (const PickleValue* pair : call[1]->items.front()->items) {
      spend(1);
      require(pair->items.size() == 2);
      extend(Kind::dict, pair->items);
    }
  }

  /// A state dict has the attribute `_metadata`, with the versions of its modules.
  void drop_attributes() {
    pop(1);
    require(top().kind == Kind::dict);
  }

  void require(bool condition) const {
    if (!condition) refuse("{} holds a damaged pickle; copy or download it again", quote(input_.file()));
  }

  [[noreturn]] void refuse_content(std::string_view what) const {
    refuse("{} holds {}, which a plain state dict does not; nothing in it was run; use a safetensors checkpoint",
           quote(input_.file()), what);
  }

  ByteCursor& input_;
  const std::function<bool(std::string_view)>& is_allowed_;
  Pickle pickle_;
  std::vector<PickleValue*> stack_;
  std::vector<size_t> marks_;
  std::map<uint64_t, PickleValue*> memo_;
  size_t operations_ = 0;
};

}  // namespace

Pickle read_pickle(ByteCursor& input, const std::function<bool(std::string_view)>& is_allowed) {
  return Unpickler(input, is_allowed).run();
}

}  // namespace vqround
