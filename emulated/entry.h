// Describes the parameters of KERNEL, and calls it as the driver does: on a table of addresses.

template <class T> struct Number {
    static constexpr char letter = T(0.5) != 0 ? 'f' : T(-1) < 0 ? 'i' : 'u', size = '0' + sizeof(T);
};
template <class T> struct Parameter : Number<T> { static constexpr char kind = ' '; };
template <class T> struct Parameter<T*> : Number<T> { static constexpr char kind = 'w'; };
template <class T> struct Parameter<const T*> : Number<T> { static constexpr char kind = 'r'; };
// A class around one private pointer, which can only be reached by the counted loads and stores.
template <template <class> class Stream, class T> struct Parameter<Stream<T>> : Number<T> {
    static constexpr char kind = 's';
};

template <class... P> static const char* describe(void (*)(P...)) {
    static char text[5 * sizeof...(P) + 1];
    char* end = text;
    ((*end++ = Parameter<P>::letter, *end++ = Parameter<P>::size, *end++ = ':',
      *end++ = Parameter<P>::kind, *end++ = ' '), ...);
    return text;
}

template <int... k> struct Places {};
template <class... P> static void call(void (*kernel)(P...), void** table) {
    [&]<int... k>(Places<k...>) {
        kernel(*static_cast<P*>(table[k])...);
    }(Places<__integer_pack(int(sizeof...(P)))...>{});
}

extern "C" const char* signature() { return describe(KERNEL); }
